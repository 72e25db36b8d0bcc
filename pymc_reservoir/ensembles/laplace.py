"""Linearisation about the MAP (Liu, section 4.1)."""

from functools import partial
from typing import Any

import numpy as np

from pymc_reservoir.ensembles.ensemble import Ensemble, Member
from pymc_reservoir.inversion.gaussian import LowRankGaussian
from pymc_reservoir.inversion.starts import reference_mode
from pymc_reservoir.inversion.target import Target
from pymc_reservoir.inversion.threads import one_thread


def sample_laplace(draws: int = 1000, *, random_seed: Any = None, **options: Any) -> Any:
    """Draw from the Laplace approximation. It is exact only for a linear model.

    Each draw is simulated once, to report its misfit. See :class:`.Ensemble` for the parameters.
    """
    ensemble = Ensemble("sample_laplace", draws, random_seed, **options)
    make = partial(_member, laplace_approximation(ensemble))
    return ensemble.sample(make, "The model cannot be evaluated there", {}, frequent=())


def laplace_approximation(ensemble: Ensemble) -> LowRankGaussian:
    """Return the Gaussian at the mode of an ensemble's model."""
    ensemble.problem.require_sensitivities(ensemble.method)
    with one_thread():
        return LowRankGaussian.linearised(reference_mode(ensemble.target))


def _member(gaussian: LowRankGaussian, target: Target, rng: np.random.Generator) -> Member:
    return Member(target.evaluate(gaussian.colour(rng.standard_normal(len(gaussian.mean)))), True)
