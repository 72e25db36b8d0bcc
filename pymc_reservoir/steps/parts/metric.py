"""The metric of a Hamiltonian step, fitted to a window of tuning draws."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from pymc_reservoir.inversion.gaussian import LowRankGaussian
from pymc_reservoir.inversion.state import State
from pymc_reservoir.inversion.target import Target
from pymc_reservoir.steps.parts.adaptation import STORED_ENTRIES

JACOBIANS_A_WINDOW = 16
# Directions with less information than this are left to the prior in a metric.
METRIC_CUTOFF = 0.02


def linearised_sample(target: Target, states: list[State]) -> Iterator[State]:
    """Linearise at a few evenly spaced states, one at a time."""
    count = int(np.clip(STORED_ENTRIES // (30 * target.problem.size), 2, JACOBIANS_A_WINDOW))
    linearised = (
        target.linearise(state.position) for state in states[:: -max(1, len(states) // count)]
    )
    return (state for state in linearised if state.potential < np.inf)


def fitted_metric(
    target: Target, states: list[State], positions: np.ndarray
) -> LowRankGaussian | None:
    """Fit a Gaussian to states that have gradients, or return None if no Jacobian is finite.

    The Gauss-Newton Hessian is averaged over the states, which covers the directions that the
    Jacobian turns into. Along a curved valley the posterior is wider than any Hessian says, so in
    the informed directions the result is then moved to the geometric mean of the positions'
    covariance and the inverse of the gradients'. For a Gaussian posterior that changes nothing.

    `positions` are those of the states, measured from any centre that suits the caller.
    """
    jacobians = [compressed(state.jacobian) for state in linearised_sample(target, states)]
    if not jacobians:
        return None
    gradients = np.array([state.gradient for state in states])
    centre = positions.mean(axis=0)
    rows = np.vstack(jacobians) / np.sqrt(len(jacobians))
    average = LowRankGaussian.from_jacobian(centre, compressed(rows), METRIC_CUTOFF)

    # The whitening of a prior that is not Gaussian is only a guess, so it is refitted too.
    guessed = np.flatnonzero(~target.problem.gaussian)[: len(states)]
    axes = np.zeros((len(guessed), len(centre)))
    axes[np.arange(len(guessed)), guessed] = 1.0
    space = _orthonormal(np.vstack([average.basis, axes]))
    refitted = _orthonormal(np.vstack([average.basis[average.information > 0.5], axes]))

    spread = _scatter(average.whiten(positions) @ refitted.T)
    stiffness = _scatter(average.scale(gradients) @ refitted.T)
    root, inverse_root = _power(stiffness, 0.5), _power(stiffness, -0.5)
    correction = inverse_root @ _power(root @ spread @ root, 0.25)
    correction = correction @ correction.T - np.eye(len(refitted))
    # The new covariance is S (I + Rᵀ correction R) S, with S the old one's square root.
    inner = space @ refitted.T
    factor = space @ average.scale(space).T
    factor = factor @ _power(np.eye(len(space)) + inner @ correction @ inner.T, 0.5)
    directions, deviations, _ = np.linalg.svd(factor)
    shape = LowRankGaussian(centre, directions.T @ space, deviations**-2.0 - 1)
    # The gradient averages to zero, so subtracting its sample mean removes most of the noise.
    mean = centre - shape.scale(shape.scale(gradients.mean(axis=0)))
    return LowRankGaussian(mean, shape.basis, shape.information)


def compressed(rows: np.ndarray) -> np.ndarray:
    """Return fewer rows with nearly the same ``rowsᵀ rows``."""
    if len(rows) > rows.shape[1]:
        rows = np.linalg.qr(rows, mode="r")
    values, vectors = np.linalg.eigh(rows @ rows.T)
    return vectors[:, values > METRIC_CUTOFF].T @ rows


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    return linalg.orth(rows.T, rcond=1e-8).T if len(rows) else rows


def _scatter(samples: np.ndarray) -> np.ndarray:
    """Return the sample covariance, drawn towards the identity where samples are few."""
    count, size = samples.shape
    centred, weight = samples - samples.mean(axis=0), 3 + size / 2
    return (centred.T @ centred + weight * np.eye(size)) / (count - 1 + weight)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T
