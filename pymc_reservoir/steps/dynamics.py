"""Hamiltonian dynamics in the coordinates that whiten a Gaussian approximation.

The integrator splits the potential into that Gaussian, whose flow is an exact rotation, and a
remainder, which gives kicks (Shahbaba, Lan, Johnson and Neal, 2014). Directions that the data do
not inform then add no error, however many there are.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from pymc_reservoir.inversion.gaussian import LowRankGaussian
from pymc_reservoir.inversion.problem import State, Target

# An energy error beyond this is a divergence.
DIVERGENCE = 1000.0


class Phase(NamedTuple):
    """A point of a trajectory."""

    state: State
    standard: np.ndarray  # the whitened position
    momentum: np.ndarray
    force: np.ndarray  # of the remainder
    energy: float


def launch(metric: LowRankGaussian, state: State, momentum: np.ndarray) -> Phase:
    """Return the phase of a state that has its gradient."""
    standard = metric.whiten(state.position)
    force, momentum, kinetic = _kick(
        standard, momentum, state.gradient, 0.0, metric.basis, metric.shrinkage
    )
    return Phase(state, standard, momentum, force, state.potential + kinetic)


def advance(target: Target, metric: LowRankGaussian, phase: Phase, step: float) -> Phase:
    """Take one step, backwards if it is negative. A failure gives an infinite energy."""
    standard, momentum, position = _kick_and_rotate(
        phase.standard,
        phase.momentum,
        phase.force,
        step,
        metric.mean,
        metric.basis,
        metric.shrinkage,
    )
    state = target.differentiate(position)
    force, momentum, kinetic = _kick(
        standard, momentum, state.gradient, step, metric.basis, metric.shrinkage
    )
    energy = state.potential + kinetic
    return Phase(state, standard, momentum, force, energy if energy < np.inf else np.inf)


@njit(fastmath={"reassoc", "contract"})
def _add_scaled(
    vector: np.ndarray, basis: np.ndarray, shrinkage: np.ndarray, out: np.ndarray
) -> None:
    """Add the covariance's square root times `vector` to `out`."""
    for i in range(len(vector)):
        out[i] += vector[i]
    for row in range(len(basis)):
        along = 0.0
        for i in range(len(vector)):
            along += basis[row, i] * vector[i]
        along *= shrinkage[row]
        for i in range(len(vector)):
            out[i] += along * basis[row, i]


@njit(cache=True)
def _kick_and_rotate(
    standard: np.ndarray,
    momentum: np.ndarray,
    force: np.ndarray,
    step: float,
    mean: np.ndarray,
    basis: np.ndarray,
    shrinkage: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    cos, sin = np.cos(step), np.sin(step)
    new_standard, new_momentum, position = standard.copy(), momentum.copy(), mean.copy()
    for i in range(len(standard)):
        kicked = momentum[i] + 0.5 * step * force[i]
        new_standard[i] = cos * standard[i] + sin * kicked
        new_momentum[i] = cos * kicked - sin * standard[i]
    _add_scaled(new_standard, basis, shrinkage, position)
    return new_standard, new_momentum, position


@njit(cache=True)
def _kick(
    standard: np.ndarray,
    momentum: np.ndarray,
    gradient: np.ndarray,
    step: float,
    basis: np.ndarray,
    shrinkage: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    force, new_momentum, kinetic = np.zeros(len(standard)), momentum.copy(), 0.0
    _add_scaled(gradient, basis, shrinkage, force)
    for i in range(len(standard)):
        force[i] = standard[i] - force[i]
        new_momentum[i] += 0.5 * step * force[i]
        kinetic += 0.5 * new_momentum[i] ** 2
    return force, new_momentum, kinetic
