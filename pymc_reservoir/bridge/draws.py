"""Expressions of a model's variables, evaluated at stored draws."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_reservoir.bridge.evaluation import INTERPRETED


def stored_in(model: Any, posterior: Any) -> list[Any]:
    """Return the variables of a model of which there are draws."""
    return [v for v in (*model.free_RVs, *model.deterministics) if v.name in posterior]


def lacking(graphs: Sequence[Any], model: Any, posterior: Any) -> list[Any]:
    """Return the random variables that the graphs need, and that the draws do not determine."""
    stored = stored_in(model, posterior)
    behind = set(ancestors(list(graphs), blockers=stored))
    return [rv for rv in model.basic_RVs if rv in behind and rv not in stored]


def at_draws(graphs: Sequence[Any], model: Any, posterior: Any) -> Iterator[list[np.ndarray]]:
    """Yield the graphs' values at each draw, chain by chain. Nothing may be `lacking`."""
    stored = stored_in(model, posterior)
    behind = set(ancestors(list(graphs), blockers=stored))
    inputs = {v: v.type() for v in stored if v in behind}
    function = pytensor.function(
        list(inputs.values()),
        clone_replace(list(graphs), inputs),
        mode=INTERPRETED,
        allow_input_downcast=True,
    )
    draws = [posterior[v.name].transpose("chain", "draw", ...).to_numpy() for v in inputs]
    constant = None if inputs else function()
    for index in np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"]):
        yield constant or function(*(array[index] for array in draws))


def spread_over(posterior: Any, count: int) -> Any:
    """Return about `count` evenly spaced draws, equally many of each chain."""
    length = posterior.sizes["draw"]
    each = min(max(round(count / posterior.sizes["chain"]), 1), length)
    return posterior.isel(draw=np.linspace(length - 1, 0, each).round().astype(int)[::-1])
