"""From records, each a position with its statistics, to what ``pm.sample`` returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray

from pymc_reservoir.bridge.evaluation import INTERPRETED
from pymc_reservoir.errors import SetupError, require_memory
from pymc_reservoir.inversion.problem import Problem

Record = dict[str, Any]


def columns_of(records: list[Record]) -> dict[str, np.ndarray]:
    """Stack records that have the same keys."""
    return {key: np.array([record[key] for record in records]) for key in (records or [{}])[0]}


def rows_of(columns: dict[str, np.ndarray]) -> list[Record]:
    """Invert `columns_of`."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def require_variables(problem: Problem, var_names: Sequence[str] | None, count: int) -> None:
    """Raise, before any work is done, if the result could not be built."""
    known = [variable.name for variable in problem.model.unobserved_RVs]
    for name in set(var_names or ()) - set(known):
        raise SetupError(f"var_names has {name!r}, which is not among {known}")
    alternative = "Take fewer draws, or stream them to Zarr with pm.sample"
    require_memory(
        f"{count} draws of {problem.size} unknowns", 16 * count * problem.size, alternative
    )


def as_result(
    problem: Problem,
    chains: list[list[Record]],
    stats: dict[str, Any],
    seconds: float,
    var_names: Sequence[str] | None = None,
) -> Any:
    """Return the draws with the named statistics, and all variables or those in `var_names`."""
    model, traces = problem.model, []
    variables = [v for v in model.unobserved_value_vars if var_names is None or v.name in var_names]
    function = model.compile_fn(
        variables,
        inputs=model.value_vars,
        point_fn=False,
        on_unused_input="ignore",
        mode=INTERPRETED,
    )
    for number, records in enumerate(chains):
        trace = NDArray(model=model, vars=variables, test_point=problem.initial_point, fn=function)
        trace.setup(len(records), number, [stats])
        for record in records:
            point = problem.point(record["position"])
            trace.record(point, [{name: record[name] for name in stats}], in_warmup=False)
        trace.close()
        traces.append(trace)
    result = pm.to_inference_data(MultiTrace(traces), model=model)
    for group in (result.posterior, result.sample_stats):
        group.attrs["sampling_time"] = seconds
    return result
