"""The choice of a step method, from a short pilot run."""

import logging
from typing import Any, NamedTuple

import numpy as np

from pymc_reservoir.inversion.modes import Modes, search_modes
from pymc_reservoir.inversion.problem import Problem
from pymc_reservoir.inversion.rounding import PrecisionError
from pymc_reservoir.inversion.starts import rml_draw
from pymc_reservoir.inversion.target import Target
from pymc_reservoir.inversion.threads import one_thread
from pymc_reservoir.steps.hybrid import HybridMonteCarlo
from pymc_reservoir.steps.laplace_nuts import LaplaceNUTS
from pymc_reservoir.steps.manifold import ManifoldHMC
from pymc_reservoir.steps.parts.base import WhitenedStep

# A child of PyMC's logger, so that the choice is shown beside PyMC's own messages.
logger = logging.getLogger("pymc.reservoir")

PILOT_TUNE, PILOT_DRAWS, PILOT_TREEDEPTH = 45, 30, 7
RML_DRAWS = 12
# Costs in gradients. They are counted, not timed, so that the choice is the same on every run.
FORWARD_COST, JACOBIAN_COST, JACOBIAN_ROW_COST = 0.65, 1.5, 0.08
# The least that the manifold costs, for one trajectory and for one effective draw.
EASY_TRAJECTORY, MANIFOLD_FLOOR = 50, 300


class _Pilot(NamedTuple):
    positions: np.ndarray
    cost: float  # gradients for each draw

    def cost_per_effective_draw(self, directions: np.ndarray, variances: np.ndarray) -> float:
        """Estimate it for the slow directions, from their mean squared jumps."""
        jumps = (np.diff(self.positions @ directions.T, axis=0) ** 2).mean(axis=0)
        times = 4 * variances / np.maximum(jumps, 1e-6 * variances + 1e-300) - 1
        return self.cost * max(float(np.quantile(times, 0.8)), 1.0)


def auto_step(
    vars: Any = None,
    *,
    model: Any = None,
    random_seed: Any = 0,
    compile_kwargs: dict[str, Any] | None = None,
    problem: Problem | None = None,
    **kwargs: Any,
) -> WhitenedStep:
    """Return the best exact step method for the model, which then tunes itself.

    It searches for modes, runs a short pilot, and logs its choice: `HybridMonteCarlo` where one
    metric fits the whole posterior and `ManifoldHMC` where none does, with jumps if there are
    several modes.

    See :class:`.WhitenedStep` for further parameters. By default it updates every continuous
    variable.

    Parameters
    ----------
    random_seed : seed
        For the search and the pilot. It is fixed by default, so that the seed given to
        ``pm.sample`` alone decides the draws.
    """
    problem = problem or Problem(model, vars, compile_kwargs)
    problem.require_sensitivities("auto_step")
    target, rng = problem.given(frequent=()), np.random.default_rng(random_seed)
    with one_thread(), np.errstate(all="ignore"):
        modes = search_modes(target, rng)
        method, reason = _choose(target, modes, rng)
    jumps = f" with jumps between {len(modes)} modes" if len(modes) > 1 else ""
    logger.info("auto_step chose %s%s: %s", method.__name__, jumps, reason)
    step = method(problem=problem, **{"jumps": modes} | kwargs)
    step.setup_solves += target.n_solves
    return step


def _choose(target: Target, modes: Modes, rng: np.random.Generator) -> tuple[Any, str]:
    shared: dict[str, Any] = {"problem": target.problem, "jumps": modes}
    # NUTS needs no tuning of its length, which suits a pilot; once tuned, plain HMC is faster.
    fixed = _run(target, LaplaceNUTS(max_treedepth=PILOT_TREEDEPTH, rng=rng, **shared))
    if fixed.cost < EASY_TRAJECTORY:
        return HybridMonteCarlo, f"a fixed metric needs only {fixed.cost:.0f} gradients a draw"

    # A pilot that mixes badly has seen too little of the posterior to know its width.
    spread = np.array([rml_draw(target, modes.best.position, rng) for _ in range(RML_DRAWS)])
    gaussian = modes.gaussians[0]
    directions = gaussian.basis[: max(1, np.sum(gaussian.information > 1))]
    variances = np.maximum(*((z @ directions.T).var(axis=0) for z in (spread, fixed.positions)))
    cost = fixed.cost_per_effective_draw(directions, variances)
    reason = f"an effective draw costs about {cost:.0f} gradients with a fixed metric"
    if cost < MANIFOLD_FLOOR:
        return HybridMonteCarlo, reason
    try:
        manifold = ManifoldHMC(rng=rng, **shared)
    except PrecisionError as refusal:
        return HybridMonteCarlo, f"{reason}, and {refusal}"
    curved = _run(target, manifold).cost_per_effective_draw(directions, variances)
    return (
        ManifoldHMC if curved < cost else HybridMonteCarlo,
        f"{reason} and {curved:.0f} on the manifold",
    )


def _run(target: Target, step: WhitenedStep) -> _Pilot:
    """Run a pilot chain, and charge its solves to `target`."""
    target.n_solves += step.setup_solves
    point, positions, cost = step.problem.initial_point, [], 0.0
    for draw in range(PILOT_TUNE + PILOT_DRAWS):
        if draw == PILOT_TUNE:
            step.stop_tuning()
        point, (stats,) = step.step(point)
        target.n_solves += stats["n_solves"]
        if draw < PILOT_TUNE:
            continue
        positions.append(step.problem.position(point))
        if isinstance(step, ManifoldHMC):
            jacobian = JACOBIAN_COST + JACOBIAN_ROW_COST * len(step.surface.basis)
            cost += FORWARD_COST * stats["n_solves"] + jacobian * stats["n_jacobians"]
        else:
            cost += stats["n_solves"]
    return _Pilot(np.array(positions), cost / PILOT_DRAWS)
