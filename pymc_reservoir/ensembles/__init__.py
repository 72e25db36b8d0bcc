"""Approximate samplers, whose members are independent of one another."""
