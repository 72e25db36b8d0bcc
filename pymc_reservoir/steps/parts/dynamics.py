"""Hamiltonian dynamics in the coordinates that whiten a Gaussian approximation.

One step there is a step along each eigen-direction of the approximate covariance, in proportion
to its standard deviation (Cunha, section 4.3.2). There are three integrators:

leapfrog
    Kicks by the whole gradient, and straight drifts between them.
split
    The Gaussian's own flow, an exact rotation, and kicks by the remainder of the potential
    (Shahbaba, Lan, Johnson and Neal, 2014). Directions that the data do not inform then add no
    error, however many there are.
analytic
    The rotation alone (Cunha, appendix C). It needs no gradient.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit

from pymc_reservoir.inversion.gaussian import LowRankGaussian
from pymc_reservoir.inversion.state import State
from pymc_reservoir.inversion.target import Target

# An energy error beyond this is a divergence.
DIVERGENCE = 1000.0


class Phase(NamedTuple):
    """A point of a trajectory."""

    state: State
    standard: np.ndarray  # the whitened position
    momentum: np.ndarray
    force: np.ndarray
    energy: float


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A metric with an integrator."""

    metric: LowRankGaussian
    integrator: str

    def evaluate(self, target: Target, position: np.ndarray) -> State:
        """Return a state with what the integrator needs."""
        if self.integrator == "analytic":
            return target.evaluate(position)
        return target.differentiate(position)

    def launch(self, state: State, momentum: np.ndarray) -> Phase:
        """Return the phase at which a trajectory starts."""
        return self._arrive(state, self.metric.whiten(state.position), momentum, 0.0)

    def advance(self, target: Target, phase: Phase, step: float) -> Phase:
        """Take one step, backwards if it is negative. A failure gives an infinite energy."""
        metric = self.metric
        standard, momentum, position = _kick_and_move(
            phase.standard,
            phase.momentum,
            phase.force,
            step,
            self.integrator != "leapfrog",
            metric.mean,
            metric.basis,
            metric.shrinkage,
        )
        return self._arrive(self.evaluate(target, position), standard, momentum, step)

    def _arrive(
        self, state: State, standard: np.ndarray, momentum: np.ndarray, step: float
    ) -> Phase:
        if self.integrator == "analytic":
            force, kinetic = np.zeros(len(standard)), momentum @ momentum / 2
        else:
            force, momentum, kinetic = _kick(
                standard,
                momentum,
                state.gradient,
                step,
                self.integrator == "split",
                self.metric.basis,
                self.metric.shrinkage,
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
def _kick_and_move(
    standard: np.ndarray,
    momentum: np.ndarray,
    force: np.ndarray,
    step: float,
    rotate: bool,
    mean: np.ndarray,
    basis: np.ndarray,
    shrinkage: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    keep, drift, pull = (np.cos(step), np.sin(step), np.sin(step)) if rotate else (1.0, step, 0.0)
    new_standard, new_momentum, position = standard.copy(), momentum.copy(), mean.copy()
    for i in range(len(standard)):
        kicked = momentum[i] + 0.5 * step * force[i]
        new_standard[i] = keep * standard[i] + drift * kicked
        new_momentum[i] = keep * kicked - pull * standard[i]
    _add_scaled(new_standard, basis, shrinkage, position)
    return new_standard, new_momentum, position


@njit(cache=True)
def _kick(
    standard: np.ndarray,
    momentum: np.ndarray,
    gradient: np.ndarray,
    step: float,
    rotate: bool,
    basis: np.ndarray,
    shrinkage: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    force, new_momentum, kinetic = np.zeros(len(standard)), momentum.copy(), 0.0
    _add_scaled(gradient, basis, shrinkage, force)
    for i in range(len(standard)):
        force[i] = rotate * standard[i] - force[i]
        new_momentum[i] += 0.5 * step * force[i]
        kinetic += 0.5 * new_momentum[i] ** 2
    return force, new_momentum, kinetic
