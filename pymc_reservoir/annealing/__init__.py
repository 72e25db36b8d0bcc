"""Simulated annealing, on a posterior and on images."""

from pymc_reservoir.annealing import images

__all__ = ["images"]
