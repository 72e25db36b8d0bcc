"""Motion on the surface ``η = f(z)``, where f is the informative part of the residuals.

The surface's own metric, in the coordinates z, is ``G = I + JᵀJ`` with J the Jacobian of f. RATTLE
written in those coordinates is the implicit step

    (z₁ - z₀) + J₀ᵀ (f₁ - f₀) = h (p₀ - ½ h ∇U₀)
    (z₁ - z₀) + J₁ᵀ (f₁ - f₀) = h (p₁ + ½ h ∇U₁)

which is symplectic and reversible wherever its solution is found from both ends. The energy is
``U + ½ pᵀG⁻¹p + ½ ln det G``. Its last term is left out of the forces, so no second derivative is
needed, and is kept in the acceptance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.linalg import lapack

from pymc_reservoir.inversion.state import State
from pymc_reservoir.inversion.target import Target

# Of a projection in double precision, in standard deviations of the noise.
TOLERANCE = 1e-6
MAX_ITERATIONS = 30
# How far, in prior standard deviations, a step run backwards may end from where it began.
RETURN_TOLERANCE = 1e-3


class Site(NamedTuple):
    """A state with the surface's geometry there."""

    state: State  # its Jacobian is that of f
    features: np.ndarray  # f
    inverse: np.ndarray  # (I + J Jᵀ)⁻¹
    log_volume: float  # ½ ln det G


class StepFailure(Exception):
    """A step could not be taken. The argument is the name of the statistic that counts it."""


@dataclass(frozen=True, eq=False)
class Surface:
    """The surface of ``f = basis @ residual``.

    The rows of `basis` are the few combinations of data that inform the unknowns, so a step's
    cost does not grow with the number of data. The other combinations still act through U.
    """

    basis: np.ndarray

    def site(self, state: State) -> Site:
        """Return the geometry at a state that was linearised with this basis."""
        if state.potential < np.inf:
            jacobian = state.jacobian
            factor, failed = lapack.dpotrf(jacobian @ jacobian.T + np.eye(len(jacobian)))
            if not failed:
                inverse = lapack.dpotrs(factor, np.eye(len(factor)))[0].T
                log_volume = np.log(factor.diagonal()).sum()
                return Site(state, self.basis @ state.residual, inverse, log_volume)
        raise StepFailure("projection_failed")

    def momentum(self, site: Site, rng: np.random.Generator) -> np.ndarray:
        """Draw a momentum with covariance G."""
        jacobian = site.state.jacobian
        return (
            rng.standard_normal(jacobian.shape[1]) + rng.standard_normal(len(jacobian)) @ jacobian
        )

    def energy(self, site: Site, momentum: np.ndarray) -> float:
        """Return the total energy."""
        # pᵀG⁻¹p as the minimum of |p - Jᵀλ|² + |λ|², in which rounding errors are second order.
        along = site.inverse @ (site.state.jacobian @ momentum)
        velocity = momentum - along @ site.state.jacobian
        return site.state.potential + site.log_volume + (velocity @ velocity + along @ along) / 2

    def advance(
        self,
        target: Target,
        site: Site,
        momentum: np.ndarray,
        step: float,
        tolerance: float = TOLERANCE,
    ) -> tuple[Site, np.ndarray]:
        """Take one step and check it by running it backwards, or raise `StepFailure`."""
        origin = site.state.position
        push = step * (momentum - step / 2 * site.state.gradient)
        position = self._project(target, site, push, tolerance)
        if position is None:
            raise StepFailure("projection_failed")
        end = self.site(target.linearise(position, self.basis))
        push = position - origin + (end.features - site.features) @ end.state.jacobian
        returned = self._project(target, end, -push, tolerance)
        if returned is None or np.abs(returned - origin).max() > RETURN_TOLERANCE:
            raise StepFailure("irreversible")
        return end, push / step - step / 2 * end.state.gradient

    def _project(
        self, target: Target, site: Site, push: np.ndarray, tolerance: float
    ) -> np.ndarray | None:
        """Solve ``z = z₀ + push - J₀ᵀλ`` with ``λ = f(z) - f₀``, by Broyden's method."""
        jacobian, inverse = site.state.jacobian, site.inverse.copy()
        multiplier = inverse @ (jacobian @ push)
        position = site.state.position + (push - multiplier @ jacobian)
        change, gap = np.zeros(len(multiplier)), np.zeros(len(multiplier))
        for _ in range(MAX_ITERATIONS):
            state = target.evaluate(position)
            if state.potential == np.inf:
                return None
            position, size = _broyden(
                position, state.residual, self.basis, site.features, jacobian,
                inverse, multiplier, change, gap,
            )  # fmt: skip
            if size < tolerance:
                return position
            if not size < 1e6:
                return None
        return None


@njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
def _broyden(
    position: np.ndarray,
    residual: np.ndarray,
    basis: np.ndarray,
    features: np.ndarray,
    jacobian: np.ndarray,
    inverse: np.ndarray,
    multiplier: np.ndarray,
    change: np.ndarray,
    gap: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Make one iteration, updating the last four arguments in place.

    Return the next position, and the size of the gap ``f - f₀ - λ`` at this one.
    """
    rank, size = len(features), 0.0
    for i in range(rank):
        gap[i] = -features[i] - multiplier[i]
        for j in range(len(residual)):
            gap[i] += basis[i, j] * residual[j]
        size += gap[i] ** 2

    # `plain` is the step of the old inverse; the secant condition scales it and the inverse.
    plain, row, length, overlap = np.zeros(rank), np.zeros(rank), 0.0, 0.0
    for i in range(rank):
        for j in range(rank):
            plain[i] += inverse[i, j] * gap[j]
            row[j] += change[i] * inverse[i, j]
        length += change[i] ** 2
        overlap += change[i] * plain[i]
    weight = 1 / (length - overlap) if length > 0 else 0.0

    position = position.copy()
    for i in range(rank):
        for j in range(rank):
            inverse[i, j] += weight * plain[i] * row[j]
        change[i] = plain[i] * (1 + weight * overlap)
        multiplier[i] += change[i]
        for j in range(len(position)):
            position[j] -= change[i] * jacobian[i, j]
    return position, np.sqrt(size)
