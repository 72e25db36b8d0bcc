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
from pymc_reservoir.runs import fingerprints
from pymc_reservoir.runs.checkpoint import Checkpoint, Folder, entropy_of
from pymc_reservoir.runs.results import Record, as_result, columns_of, require_variables, rows_of
from pymc_reservoir.runs.workers import Workers, cause_of_stop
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
    An interrupt or a lost worker returns, with a warning, the chains that are past their tuning,
    cut to the shortest.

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
    store, arguments = None, {}
    if checkpoint is not None:
        settings = {"method": type(step).__name__, "tune": tune, **step.settings}
        arguments = fingerprints.of_step(step)
        store = Checkpoint(checkpoint, step.problem, settings, random_seed, arguments)
    runs = [Chain(number, store) for number in numbers]
    if store and (reference := arguments.get("reference")):
        # A folder that does not record its arguments still has this one in its chains' states.
        for state in (run.state for run in runs if run.state):
            if not reference.matches(state["reference_state"].position):
                store.refuse("a run with another reference")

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
    except (Exception, KeyboardInterrupt) as error:
        records, description = even_records(runs, total - tune)
        if not (records and (cause := cause_of_stop(error))):
            raise
        warnings.warn(f"sample_chains {cause}; returning {description}", stacklevel=2)

    for message in dict.fromkeys(message for run in runs for message in run.warnings):
        warnings.warn(message, stacklevel=2)
    stats = {name: kind for name, kind in step.stats_dtypes[0].items() if name != "warning"}
    records, _ = even_records(runs, total - tune)
    return as_result(step.problem, records, stats, time.perf_counter() - start, var_names)


class Chain:
    """What has been drawn of one chain, beginning with what a folder holds of it."""

    def __init__(self, number: int, folder: Folder | None) -> None:
        self.number, self.done = number, 0
        self.state: Any = None
        self.records: list[Record] = []
        self.warnings: list[str] = []
        for part in folder.load(f"chain-{number}-*") if folder else []:
            self.extend(part)

    def job(self, every: int, total: int) -> tuple[int, int, int, Any]:
        return self.number, self.done, min(self.done + every, total), self.state

    def extend(self, part: dict[str, Any]) -> None:
        """Add a part, if it is the one that comes next."""
        if part["first"] == self.done:
            self.done, self.state = part["stop"], part["state"]
            self.records += rows_of(part["columns"])
            self.warnings += part["warnings"]


def even_records(chains: list[Chain], most: int | None = None) -> tuple[list[list[Record]], str]:
    """Return equally many draws of each chain that has any, and words that say which."""
    drawn = {chain.number: chain.records[:most] for chain in chains if chain.records}
    length = min(map(len, drawn.values()), default=0)
    which = "each chain" if len(drawn) == len(chains) else f"only the chains {list(drawn)}"
    return [records[:length] for records in drawn.values()], f"{length} draws of {which}"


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
