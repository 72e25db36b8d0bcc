"""Covariance models and their square roots, on NumPy arrays."""
