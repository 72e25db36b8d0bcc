"""What the approximate samplers share: seeds, progress, flags, and the form of the result."""

import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray
from rich.progress import Progress

from pymc_reservoir.ensembles.workers import run_tasks
from pymc_reservoir.errors import require_count
from pymc_reservoir.inversion.problem import Problem, State, Target

STATS = {
    "member": np.int64,
    "objective": np.float64,
    "misfit": np.float64,
    "n_solves": np.int64,
    "n_jacobians": np.int64,
    "converged": bool,
}


class Member(NamedTuple):
    """One draw: its state, or None if it has none, and the method's own statistics."""

    state: State | None
    converged: bool
    stats: Mapping[str, float] = {}


@dataclass
class Ensemble:
    """The keywords that every approximate sampler takes.

    Parameters
    ----------
    draws : int
    random_seed : int or Generator, optional
        Each member has its own stream, so the draws do not depend on how the work is split.
    model : pymc.Model, optional
        Its priors must be Gaussian.
    cores : int, optional
        Processes to use; by default one for each core.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run, in place of those processes.
    progressbar : bool
    compile_kwargs : dict, optional
        Passed to ``pytensor.function``.
    problem : Problem, optional
        A model that is already compiled, in place of `model` and `compile_kwargs`.
    """

    method: str
    draws: int
    random_seed: Any = None
    model: Any = None
    cores: int | None = None
    executor: Any = None
    progressbar: bool = True
    compile_kwargs: dict[str, Any] | None = None
    problem: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self.draws = require_count("draws", self.draws)
        self.problem = self.problem or Problem(self.model, compile_kwargs=self.compile_kwargs)
        self.problem.require_gaussian_priors(self.method)
        self.target: Target = self.problem.given()

    def sample(
        self,
        make: Callable[[Target, np.random.Generator], Member],
        advice: str,
        own_stats: tuple[str, ...] = (),
    ) -> Any:
        """Make the members, warn of those that did not converge, and return a result."""
        entropy = np.random.default_rng(self.random_seed).integers(2**32, size=4).tolist()
        task, done = _MemberTask(self.problem, make, entropy), {}
        # Compile now, once, and not in every worker.
        self.target.evaluate(np.zeros(self.problem.size))
        start = time.perf_counter()
        try:
            with (
                Progress(disable=not self.progressbar) as progress,
                closing(run_tasks(task, range(self.draws), self.executor, self.cores)) as results,  # type: ignore[type-var]
            ):
                for number, record in progress.track(results, self.draws, description=self.method):
                    done[number] = record
        except (KeyboardInterrupt, BrokenExecutor) as stop:
            if not done:
                raise
            cause = "was interrupted" if isinstance(stop, KeyboardInterrupt) else "lost a worker"
            self.warn(f"{cause}; returning the {len(done)} of {self.draws} members that finished")
        records = [done[number] for number in sorted(done)]

        if failed := sum(not record["converged"] for record in records):
            errors = [record["error"] for record in records if record.get("error")]
            self.warn(
                f"has {failed} of {len(records)} members that failed or did not converge. They are "
                "kept, with sample_stats['converged'] False. "
                + (f"{len(errors)} raised an error, first {errors[0]}" if errors else advice)
            )
        stats = STATS | dict.fromkeys(own_stats, np.float64)
        return as_result(self.problem, [records], stats, time.perf_counter() - start)

    def warn(self, message: str) -> None:
        """Warn the caller of the sampling function."""
        warnings.warn(f"{self.method} {message}", stacklevel=4)


@dataclass(frozen=True, eq=False)
class _MemberTask:
    problem: Problem
    make: Callable[[Target, np.random.Generator], Member]
    entropy: list[int]

    def __call__(self, number: int) -> dict[str, Any]:
        problem, target = self.problem, self.problem.given()
        rng = np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=(number,)))
        record: dict[str, Any] = {"member": number, "position": np.full(problem.size, np.nan)}
        try:
            state, converged, stats = self.make(target, rng)
        except Exception as error:
            state, converged, stats = None, False, {}
            record["error"] = repr(error).partition("\\n")[0]
        if state is not None:
            converged = converged and state.potential < np.inf
            record |= {"position": state.position, "misfit": problem.misfit(state)}
            record["objective"] = problem.objective(state)
        work = {"n_solves": target.n_solves, "n_jacobians": target.n_jacobians}
        return record | work | {"converged": converged, **stats}


def as_result(
    problem: Problem, chains: list[list[dict[str, Any]]], stats: dict[str, Any], seconds: float
) -> Any:
    """Return what ``pm.sample`` would, for records that hold a position and statistics."""
    traces = []
    for number, records in enumerate(chains):
        trace = NDArray(model=problem.model, test_point=problem.initial_point)
        trace.setup(len(records), number, [stats])
        for record in records:
            point = {
                name: np.asarray(value) for name, value in problem.point(record["position"]).items()
            }
            trace.record(
                point, [{name: record.get(name, np.nan) for name in stats}], in_warmup=False
            )
        trace.close()
        traces.append(trace)
    result = pm.to_inference_data(MultiTrace(traces), model=problem.model)
    for group in (result.posterior, result.sample_stats):
        group.attrs["sampling_time"] = seconds
    return result
