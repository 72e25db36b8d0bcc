"""The search for several modes, and the mixture of their Laplace approximations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymc_reservoir.inversion.gaussian import LowRankGaussian
from pymc_reservoir.inversion.optimise import Optimum, minimise
from pymc_reservoir.inversion.starts import reference_mode
from pymc_reservoir.inversion.state import State
from pymc_reservoir.inversion.target import Target

# Modes with a smaller share of the Laplace mixture than this are dropped.
NEGLIGIBLE = 1e-4


@dataclass(frozen=True, eq=False)
class Modes:
    """Local modes, the heaviest first, each linearised."""

    optima: list[Optimum]
    gaussians: list[LowRankGaussian]
    log_weights: np.ndarray

    def __len__(self) -> int:
        return len(self.optima)

    @property
    def best(self) -> State:
        """The state at the heaviest mode."""
        return self.optima[0].state

    @cached_property
    def separation(self) -> float:
        """The largest distance from the heaviest mode to another, in its standard deviations."""
        return max(float(np.linalg.norm(self.gaussians[0].whiten(g.mean))) for g in self.gaussians)

    def log_responsibilities(self, position: np.ndarray) -> np.ndarray:
        """Return the log-probability that a position belongs to each mode."""
        squares = np.array([np.sum(g.whiten(position) ** 2) for g in self.gaussians])
        scales = np.array([g.log_determinant for g in self.gaussians])
        terms = self.log_weights + (scales - squares) / 2
        return terms - np.logaddexp.reduce(terms)

    def nearest(self, position: np.ndarray) -> np.ndarray:
        """Return the mode to which a position most likely belongs."""
        return self.gaussians[np.argmax(self.log_responsibilities(position))].mean


def search_modes(target: Target, rng: np.random.Generator, n_starts: int | None = None) -> Modes:
    """Minimise from the initial point and from a Latin hypercube over the prior.

    Every third start is twice as far out, because data can put a mode in the prior's tail. By
    default large problems, whose starts cost more, get fewer.
    """
    size = target.problem.size
    n_starts = n_starts or (24 if size <= 100 else 12 if size <= 500 else 6)
    # Importing scipy.stats for its hypercube would take longer than this whole search.
    strata = rng.random((n_starts, size)).argsort(axis=0)
    starts = special.ndtri((strata + rng.random(strata.shape)) / n_starts)
    starts[2::3] *= 2
    optima: list[Optimum] = []
    gaussians: list[LowRankGaussian] = []

    def known(position: np.ndarray) -> bool:
        return any(np.linalg.norm(gaussian.whiten(position)) < 1 for gaussian in gaussians)

    for start in [reference_mode(target).position, *starts]:
        # Most starts lead to a known mode, which a rough search is enough to see.
        for tolerance in (2e-2, 1e-7):
            optimum = minimise(
                target, start, marginal_noise=True, tolerance=tolerance, max_iterations=80
            )
            start = optimum.state.position
            if optimum.state.potential == np.inf or known(start):
                break
        else:
            if optimum.converged or not optima:
                optima.append(optimum)
                gaussians.append(LowRankGaussian.from_jacobian(start, optimum.state.jacobian))

    evidence = -np.array(
        [o.state.potential + g.log_determinant / 2 for o, g in zip(optima, gaussians, strict=True)]
    )
    kept = [i for i in np.argsort(-evidence) if evidence[i] > evidence.max() + np.log(NEGLIGIBLE)]
    return Modes(
        [optima[i] for i in kept], [gaussians[i] for i in kept], special.log_softmax(evidence[kept])
    )
