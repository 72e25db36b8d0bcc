"""Samplers made of independent parts: approximate ensembles, and chains on any executor."""
