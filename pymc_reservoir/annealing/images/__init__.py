"""Annealing of 2-D and 3-D images (Deutsch and Journel, 1991), without PyMC."""

from pymc_reservoir.annealing.images.agreement import SecondaryMap, WellPermeability
from pymc_reservoir.annealing.images.anneal import anneal_image, descend_image
from pymc_reservoir.annealing.images.histograms import FourPointHistogram, TwoPointHistogram
from pymc_reservoir.annealing.images.term import Term
from pymc_reservoir.annealing.images.variogram import IndicatorVariogram, Variogram

__all__ = [
    "FourPointHistogram",
    "IndicatorVariogram",
    "SecondaryMap",
    "Term",
    "TwoPointHistogram",
    "Variogram",
    "WellPermeability",
    "anneal_image",
    "descend_image",
]
