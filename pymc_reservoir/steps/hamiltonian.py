"""What the Hamiltonian steps with a fixed metric share: the metric, the step size, their tuning."""

from typing import Any

import numpy as np

from pymc_reservoir.errors import require_fraction, require_positive
from pymc_reservoir.inversion.gaussian import LowRankGaussian
from pymc_reservoir.inversion.problem import State, Target
from pymc_reservoir.steps.adaptation import METRIC_CUTOFF, StepSize, Windows, fitted_metric
from pymc_reservoir.steps.base import COMMON_STATS, Stats, WhitenedStep
from pymc_reservoir.steps.dynamics import advance, launch

HAMILTONIAN_STATS: Stats = COMMON_STATS | {
    "step_size": (np.float64, []),
    "energy": (np.float64, []),
}
# In posterior standard deviations. A longer step would only skip over the rotation.
LARGEST_STEP = 0.9


class FixedMetricStep(WhitenedStep):
    """Base of those steps. Each takes these arguments besides those of its base.

    Parameters
    ----------
    step_size : float, optional
        The step along each eigen-direction of the approximate posterior covariance, over the
        standard deviation in that direction: Cunha's step factor η. By default it is tuned.
    target_accept : float
        The mean acceptance probability that tuning aims at.
    adapt_metric : bool, optional
        Refit the metric to the chain while tuning; otherwise it stays the Gauss-Newton Hessian at
        the mode. By default it is refitted unless `step_size` is given.
    """

    stats_dtypes_shapes = HAMILTONIAN_STATS
    advice = "Try a longer tune, a higher target_accept or pr.auto_step()"

    def __init__(
        self,
        vars: Any = None,
        *,
        step_size: float | None = None,
        target_accept: float = 0.9,
        adapt_metric: bool | None = None,
        **kwargs: Any,
    ) -> None:
        self.step_size = None if step_size is None else require_positive("step_size", step_size)
        self.target_accept = require_fraction("target_accept", target_accept)
        self.adapt_metric = step_size is None if adapt_metric is None else adapt_metric
        super().__init__(vars, **kwargs)

    def _prepare(self, target: Target) -> None:
        super()._prepare(target)
        assert self.mode is not None
        self.metric = self._first_metric = LowRankGaussian.linearised(self.mode, METRIC_CUTOFF)
        # Compile now, once, and not in every worker.
        advance(target, self.metric, launch(self.metric, self.mode, self.mode.position), 0.0)

    def _begin(self, target: Target, position: np.ndarray) -> None:
        self.metric, self._windows = self._first_metric, Windows()
        if self.step_size is None:
            self._step = StepSize(
                self._first_step(target, position), self.target_accept, LARGEST_STEP
            )
        else:
            self._step = StepSize(self.step_size, None, np.inf)

    def _first_step(self, target: Target, position: np.ndarray) -> float:
        """Halve the step until three steps keep the energy."""
        start = launch(self.metric, target.differentiate(position), self._momentum())
        step = 0.5
        while step > 1e-8:
            phase = start
            for _ in range(3):
                phase = advance(target, self.metric, phase, step)
            if phase.energy - start.energy < 1:
                break
            step /= 2
        return step

    def _evaluate(self, target: Target, position: np.ndarray) -> State:
        return target.differentiate(position)

    def _momentum(self) -> np.ndarray:
        return self.rng.standard_normal(self.problem.size)

    def _transition(self, target: Target, state: State) -> tuple[State, Stats]:
        step = self._step.value(self.tune)
        state, stats = self._trajectory(target, state, step)
        if self.tune:
            self._step.update(stats["mean_tree_accept"])
            window = self._windows.add(state) if self.adapt_metric else []
            if window:
                self.metric = fitted_metric(target, window) or self.metric
                self._step.loosen()
        return state, stats | {"step_size": step}

    def _trajectory(self, target: Target, state: State, step: float) -> tuple[State, Stats]:
        """Make one transition with the current metric."""
        raise NotImplementedError
