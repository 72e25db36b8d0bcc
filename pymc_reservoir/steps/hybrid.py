"""Hybrid Monte Carlo (Cunha, chapter 4)."""

from typing import Any

import numpy as np

from pymc_reservoir.inversion.state import State
from pymc_reservoir.inversion.target import Target
from pymc_reservoir.steps.parts.acceptance import metropolis
from pymc_reservoir.steps.parts.base import Stats
from pymc_reservoir.steps.parts.dynamics import DIVERGENCE
from pymc_reservoir.steps.parts.hamiltonian import HAMILTONIAN_STATS, FixedMetricStep
from pymc_reservoir.steps.parts.lengths import TrajectoryLength

# The mean duration of a trajectory, in the posterior's largest standard deviations.
DURATION = 2.5
# Bounds the cost of a draw while tuning has not settled.
MAX_TYPICAL_STEPS = 128


class HybridMonteCarlo(FixedMetricStep):
    """Follow Hamilton's equations from a fresh momentum, and accept by the error in energy.

    See :class:`.FixedMetricStep` for further parameters. The thesis's method is a given `step_size`
    and `n_steps` with ``integrator="leapfrog"``. By default it updates every continuous variable.

    Parameters
    ----------
    n_steps : int or (int, int), optional
        Steps in a trajectory, or the range from which their number is drawn. 1 is Langevin Monte
        Carlo. By default it varies about what crosses the posterior.
    """

    name = "hybrid_monte_carlo"
    stats_dtypes_shapes = HAMILTONIAN_STATS | {"diverging": (bool, [])}
    setting_names = (*FixedMetricStep.setting_names, "length.n_steps")

    def __init__(self, vars: Any = None, *, n_steps: Any = None, **kwargs: Any) -> None:
        self.length = TrajectoryLength(n_steps)
        super().__init__(vars, **kwargs)

    def _trajectory(self, target: Target, state: State, step: float) -> tuple[State, Stats]:
        start = phase = self.dynamics.launch(state, self._momentum())
        n_steps = self.length.draw(min(DURATION * self.width / step, MAX_TYPICAL_STEPS), self.rng)
        if self.step_size is None:
            step *= self.rng.uniform(0.7, 1.2)
        lowest = highest = start.energy
        for _ in range(n_steps):
            phase = self.dynamics.advance(target, phase, step)
            # The range of the energy, unlike its rise, is the same for the reversed trajectory.
            lowest, highest = min(lowest, phase.energy), max(highest, phase.energy)
            if diverged := highest - lowest > DIVERGENCE:
                break
        accepted, probability = metropolis(
            -np.inf if diverged else start.energy - phase.energy, self.rng
        )
        end = phase if accepted else start
        return end.state, {
            "mean_tree_accept": probability,
            "accepted": float(accepted),
            "energy": end.energy,
            "diverging": diverged,
        }
