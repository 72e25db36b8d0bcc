"""Numbers by which a checkpoint recognises a model, and the arguments that are no plain values."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pymc_reservoir.inversion.problem import Problem
from pymc_reservoir.steps.parts.base import WhitenedStep
from pymc_reservoir.steps.sensitivity_metropolis import SensitivityMetropolis
from pymc_reservoir.steps.two_stage import TwoStageMetropolis

ROUNDING = 1e-6
# In standard deviations of the noise. The fit in time ends at slightly other shifts with another
# version of SciPy, which moves the predictions by far more than rounding.
SAME_RESIDUAL = 1e-4
# In prior standard deviations. A search stops at a slightly different place on another machine.
SAME_MODE = 0.05


class Fingerprint(NamedTuple):
    """Numbers that change with what they stand for, and by less than `tolerance` otherwise."""

    values: np.ndarray
    tolerance: Any = ROUNDING

    def matches(self, stored: np.ndarray) -> bool:
        """Return whether stored numbers stand for the same thing."""
        return stored.shape == self.values.shape and np.allclose(
            stored, self.values, rtol=1e-9, atol=self.tolerance, equal_nan=True
        )


def of_model(problem: Problem) -> Fingerprint:
    """Return the potential, the residuals and the variables at each of two fixed positions."""
    centre, target = problem.position(problem.initial_point), problem.given(frequent=())
    values: list[Any] = []
    tolerances: list[Any] = []
    for wave in _waves(problem):
        state = target.evaluate(centre + 0.1 * wave)
        values += [[state.potential], state.residual, *problem.point(wave).values()]
        moved = (
            ROUNDING
            + SAME_RESIDUAL * np.abs(np.nan_to_num(state.residual, posinf=0, neginf=0)).sum()
        )
        sizes = [moved, SAME_RESIDUAL] + [ROUNDING] * len(problem.blocks)
        tolerances += map(np.full, map(np.size, values[-len(sizes) :]), sizes)
    return Fingerprint(_sample(values), _sample(tolerances))


def same_whitening(problem: Problem, stored: np.ndarray) -> bool:
    """Return whether positions mean the same as in the model that `stored` stands for."""
    for wave, half in zip(_waves(problem), np.split(stored, 2), strict=True):
        variables = _sample(problem.point(wave).values())
        if not Fingerprint(variables).matches(half[-len(variables) :]):
            return False
    return True


def of_step(step: WhitenedStep) -> dict[str, Fingerprint]:
    """Return what decides a step's draws besides its model and its `settings`."""
    problem, prints = step.problem, {}
    if isinstance(step, TwoStageMetropolis):
        prints["first_stage"] = _of_first_stage(step)
    if isinstance(step, SensitivityMetropolis) and step.reference == "given":
        assert step.mode is not None
        prints["reference"] = Fingerprint(step.mode.position)
    modes = [optimum.state for optimum in step.modes.optima] if step.modes else [step.mode]
    # Modes of equal weight come in an order that rounding decides.
    positions = np.sort([mode.position for mode in modes if mode is not None], axis=0)
    prints["mode, or other modes for its jumps"] = Fingerprint(positions, SAME_MODE)
    if step.disperse and step.start is None:
        # A variable with an initial value is not dispersed, even if that is the default value.
        given = [problem.model.rvs_to_initial_values[rv] for rv in problem.model.free_RVs]
        prints["initval"] = Fingerprint(np.array([value is not None for value in given], float))
    return prints


def _of_first_stage(step: TwoStageMetropolis) -> Fingerprint:
    if isinstance(step._stand_in, str):
        # The linearised model follows from the model and its mode.
        return Fingerprint(np.zeros(0))
    problem = step.problem
    centre, target = problem.position(problem.initial_point), problem.given(frequent=())
    # The wider positions show a stand-in that differs from another only far from the centre.
    positions = [centre + reach * wave for wave in _waves(problem) for reach in (0.1, 1.0)]
    with np.errstate(all="ignore"):
        return Fingerprint(
            _sample(step.first_stage._residual(target, z) for z in positions), SAME_RESIDUAL
        )


def _waves(problem: Problem) -> list[np.ndarray]:
    return [np.sin(turn * np.arange(1, problem.size + 1) ** 1.5) for turn in (1.0, 2.0)]


def _sample(parts: Iterable[Any]) -> np.ndarray:
    """Join arrays. Of a large one, a sample of its entries is enough."""
    return np.concatenate([part[:: 1 + len(part) // 10_000] for part in map(np.ravel, parts)])
