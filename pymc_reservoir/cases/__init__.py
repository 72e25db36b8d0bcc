"""The published problems, ready to run."""

from pymc_reservoir.cases.five_well import FiveWell

__all__ = ["FiveWell"]
