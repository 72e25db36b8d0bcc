"""Hamiltonian Monte Carlo on the surface that the data define."""

from typing import Any

import numpy as np

from pymc_reservoir.errors import require_fraction, require_positive
from pymc_reservoir.inversion.rounding import in_single_precision, rounding_errors, too_coarse
from pymc_reservoir.inversion.starts import rml_draw
from pymc_reservoir.inversion.state import State
from pymc_reservoir.inversion.target import Target
from pymc_reservoir.steps.parts.acceptance import metropolis
from pymc_reservoir.steps.parts.adaptation import StepSize, Windows
from pymc_reservoir.steps.parts.base import Stats, WhitenedStep
from pymc_reservoir.steps.parts.hamiltonian import HAMILTONIAN_STATS, LARGEST_STEP
from pymc_reservoir.steps.parts.lengths import TrajectoryLength
from pymc_reservoir.steps.parts.metric import compressed, linearised_sample
from pymc_reservoir.steps.parts.rattle import TOLERANCE, StepFailure, Surface

# The mean duration of a trajectory. On the surface every direction has a scale of about 1.
DURATION = 1.9
# Combinations of data with less information than this barely bend the posterior.
SURFACE_CUTOFF = 0.25
MAX_TYPICAL_STEPS = 50
# In single precision a projection ends within this multiple of the rounding error, which leaves
# room for the tails. The error is sought at a few draws, and may be this share of the noise.
ROUNDING_MARGIN, ROUNDING_DRAWS, LARGEST_ROUNDING = 10, 4, 3e-3


class ManifoldHMC(WhitenedStep):
    """Follow the curved valley that precise data leave (Au, Graham and Thiery, 2023).

    A step costs one Jacobian and some 15 forward runs, and its size does not shrink as the data
    get more precise. A step that fails is a rejection, counted in the statistics
    ``projection_failed`` and ``irreversible``.

    See :class:`.WhitenedStep` for further parameters. By default it updates every continuous
    variable.

    Parameters
    ----------
    step_size : float, optional
        The nominal step, in prior standard deviations; each trajectory uses 0.3 to 1.2 times it.
        By default it is tuned.
    n_steps : int or (int, int), optional
        Steps in a trajectory, or the range from which their number is drawn.
    target_accept : float
        The mean acceptance probability that tuning aims at, leaving aside the part of the energy
        error that no step size can remove.
    """

    name = "manifold_hmc"
    stats_dtypes_shapes = HAMILTONIAN_STATS | {
        "projection_failed": (bool, []),
        "irreversible": (bool, []),
    }
    advice = "Try a longer tune, a higher target_accept, fewer n_steps or LaplaceNUTS"
    frequent = ("value", "jacobian")
    chain_state = (*WhitenedStep.chain_state, "surface", "_step", "_windows")
    setting_names = (*WhitenedStep.setting_names, "step_size", "target_accept", "length.n_steps")

    def __init__(
        self,
        vars: Any = None,
        *,
        step_size: float | None = None,
        n_steps: Any = None,
        target_accept: float = 0.85,
        **kwargs: Any,
    ) -> None:
        self.step_size = None if step_size is None else require_positive("step_size", step_size)
        self.length = TrajectoryLength(n_steps)
        self.target_accept = require_fraction("target_accept", target_accept)
        super().__init__(vars, **kwargs)

    def _prepare(self, target: Target) -> None:
        super()._prepare(target)
        assert self.mode is not None
        states = [optimum.state for optimum in self.modes.optima] if self.modes else [self.mode]
        self.surface = self._first_surface = _surface(states)
        self._tolerance = _tolerance(target, self.surface, self.mode)
        # Compile now, once, and not in every worker.
        self._trajectory(
            target, self._evaluate(target, self.mode.position), 1e-3, 1, np.random.default_rng(0)
        )

    def _begin(self, target: Target, position: np.ndarray) -> None:
        self.surface, self._windows = self._first_surface, Windows()
        tuned = self.target_accept if self.step_size is None else None
        self._step = StepSize(self.step_size or 0.3, tuned, LARGEST_STEP)

    def _evaluate(self, target: Target, position: np.ndarray) -> State:
        return target.linearise(position, self.surface.basis)

    def _transition(self, target: Target, state: State) -> tuple[State, Stats]:
        nominal = self._step.value(self.tune)
        step = nominal * self.rng.uniform(0.3, 1.2)
        n_steps = self.length.draw(min(DURATION / step, MAX_TYPICAL_STEPS), self.rng)
        state, stats, accuracy = self._trajectory(target, state, step, n_steps, self.rng)
        if self.tune:
            self._step.update(accuracy)
            window = self._windows.add(state)
            if window and (states := list(linearised_sample(target, window))):
                self.surface = _surface(states)
                state = self._evaluate(target, state.position)
        return state, stats | {"step_size": nominal}

    def _trajectory(
        self, target: Target, state: State, step: float, n_steps: int, rng: np.random.Generator
    ) -> tuple[State, Stats, float]:
        """Return also the chance of acceptance if the volume term had not changed."""
        surface = self.surface
        stats: Stats = {"projection_failed": False, "irreversible": False, "energy": np.nan}
        try:
            start = site = surface.site(state)
            momentum = surface.momentum(site, rng)
            stats["energy"] = surface.energy(site, momentum)
            for _ in range(n_steps):
                site, momentum = surface.advance(target, site, momentum, step, self._tolerance)
        except StepFailure as failure:
            return (
                state,
                stats | {failure.args[0]: True, "mean_tree_accept": 0.0, "accepted": 0.0},
                0.0,
            )

        energy = surface.energy(site, momentum)
        log_ratio = stats["energy"] - energy
        accepted, probability = metropolis(log_ratio, rng)
        if accepted:
            state, stats["energy"] = site.state, energy
        stats.update(mean_tree_accept=probability, accepted=float(accepted))
        error = log_ratio + site.log_volume - start.log_volume
        return state, stats, float(np.nan_to_num(np.exp(min(error, 0.0))))


def _tolerance(target: Target, surface: Surface, mode: State) -> float:
    """Return a tolerance that a projection can reach, or raise if that is too wide to be exact."""
    if not in_single_precision(target.problem):
        return TOLERANCE
    rng = np.random.default_rng(0)
    draws = (target.linearise(rml_draw(target, mode.position, rng)) for _ in range(ROUNDING_DRAWS))
    errors = np.vstack([rounding_errors(target, s) for s in (mode, *draws) if s.potential < np.inf])
    error = np.linalg.norm(errors @ surface.basis.T, axis=1).max()
    if error > LARGEST_ROUNDING:
        raise too_coarse("ManifoldHMC", error)
    return max(TOLERANCE, ROUNDING_MARGIN * float(error))


def _surface(states: list[State]) -> Surface:
    """Return the surface of the leading eigenvectors of the mean of ``J Jᵀ``; at least one."""
    rows = np.vstack([state.expanded(compressed(state.jacobian.T)) for state in states])
    rows = (
        rows / np.sqrt(len(states)) if len(rows) else states[0].expanded(states[0].jacobian.T[:1])
    )
    _, values, basis = np.linalg.svd(rows, full_matrices=False)
    return Surface(np.ascontiguousarray(basis[: max(1, np.sum(values**2 > SURFACE_CUTOFF))]))
