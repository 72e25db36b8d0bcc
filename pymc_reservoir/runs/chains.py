"""Independent Markov chains on any executor, with checkpoints."""

import copy
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from rich.progress import Progress

from pymc_reservoir.cores import available_cores
from pymc_reservoir.errors import ModelError, SetupError, require_count
from pymc_reservoir.runs.checkpoint import Checkpoint, entropy_of
from pymc_reservoir.runs.results import as_result, columns_of, require_variables, rows_of
from pymc_reservoir.runs.workers import Workers
from pymc_reservoir.steps.parts.base import WhitenedStep


def sample_chains(
    step: WhitenedStep,
    draws: int = 1000,
    *,
    tune: int = 500,
    chains: int = 4,
    random_seed: Any = None,
    cores: int | None = None,
    executor: Any = None,
    checkpoint: Any = None,
    every: int = 100,
    var_names: Sequence[str] | None = None,
    progressbar: bool = True,
) -> Any:
    """Run one of our steps as ``pm.sample`` would, but on any executor and with checkpoints.

    The draws depend on the seed alone: not on the workers, nor on `every`, nor on interruptions.

    See :class:`.Ensemble` for further parameters.

    Parameters
    ----------
    step : step method
        It must update every variable of its model, as ``auto_step()`` does.
    draws, tune, chains : int
    checkpoint : path-like, optional
        A folder. If it holds this run already, the run goes on from there, perhaps to more `draws`.
    every : int
        Draws that a chain makes between two checkpoints.
    """
    if not isinstance(step, WhitenedStep):
        raise SetupError(f"step must be one of this library's step methods, got {step!r}")
    if step.problem.others:
        raise ModelError(f"the step does not update {step.problem.others[0].name!r}; use pm.sample")
    tune, every = require_count("tune", tune, 0), require_count("every", every)
    total, numbers = tune + require_count("draws", draws), range(require_count("chains", chains))
    require_variables(step.problem, var_names, draws * chains)
    store = None
    if checkpoint is not None:
        settings = {"method": type(step).__name__, "tune": tune, **step.settings}
        store = Checkpoint(checkpoint, step.problem, settings, random_seed)
    runs = [_Chain(number) for number in numbers]
    for run in runs:
        for part in store.load(f"chain-{run.number}-*") if store else []:
            run.extend(part)

    task = _Segment(step, store.entropy if store else entropy_of(random_seed), tune)
    cores, start = min(chains, available_cores() if cores is None else cores), time.perf_counter()
    try:
        with (
            Workers(task, executor, cores) as workers,
            Progress(disable=not progressbar) as progress,
        ):
            bar = progress.add_task("sample_chains", total=total * chains)
            while jobs := [run.job(every, total) for run in runs if run.done < total]:
                for (number, first, *_), part in workers.map(jobs):
                    if store:
                        store.save(f"chain-{number}-{first:010d}", part)
                    runs[number].extend(part)
                    progress.update(bar, completed=sum(run.done for run in runs))
    except KeyboardInterrupt:
        if (total := min(total, *(run.done for run in runs))) <= tune:
            raise
        warnings.warn(f"interrupted; returning {total - tune} draws of each chain", stacklevel=2)

    for message in dict.fromkeys(message for run in runs for message in run.warnings):
        warnings.warn(message, stacklevel=2)
    stats = {name: kind for name, kind in step.stats_dtypes[0].items() if name != "warning"}
    records = [run.records[: total - tune] for run in runs]
    return as_result(step.problem, records, stats, time.perf_counter() - start, var_names)


class _Chain:
    """What has been drawn of one chain."""

    def __init__(self, number: int) -> None:
        self.number, self.done, self.state = number, 0, None
        self.records: list[dict[str, Any]] = []
        self.warnings: list[str] = []

    def job(self, every: int, total: int) -> tuple[int, int, int, Any]:
        return self.number, self.done, min(self.done + every, total), self.state

    def extend(self, part: dict[str, Any]) -> None:
        """Add a part, if it is the one that comes next."""
        if part["first"] == self.done:
            self.done, self.state = part["stop"], part["state"]
            self.records += rows_of(part["columns"])
            self.warnings += part["warnings"]


@dataclass(frozen=True, eq=False)
class _Segment:
    """Continue a chain from one draw to another."""

    step: WhitenedStep
    entropy: list[int]
    tune: int

    def __call__(self, job: tuple[int, int, int, Any]) -> dict[str, Any]:
        number, first, stop, state = job
        step, records, messages = self.step, [], []
        step.begin_chain(
            np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=(number,))), None
        )
        point = step.problem.initial_point if state is None else step.resume(copy.deepcopy(state))
        for draw in range(first, stop):
            step.tune = draw < self.tune
            point, (stats,) = step.step(point)
            if warning := stats.pop("warning"):
                messages.append(warning.message)
            if not step.tune:
                records.append(stats | {"position": step.position})
        state, columns = copy.deepcopy(step.snapshot()), columns_of(records)
        return {
            "first": first,
            "stop": stop,
            "state": state,
            "columns": columns,
            "warnings": messages,
        }
