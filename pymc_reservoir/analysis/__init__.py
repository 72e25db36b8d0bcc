"""Diagnostics and summaries of draws."""
