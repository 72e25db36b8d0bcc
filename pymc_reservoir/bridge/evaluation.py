"""Evaluation of graphs that run once or twice, where compiling would cost more than it saves."""

from typing import Any

import numpy as np
from pytensor import function
from pytensor.compile.mode import Mode

INTERPRETED = Mode("py", "fast_compile")


def at_point(graph: Any, model: Any, point: Any = None) -> np.ndarray:
    """Evaluate a graph of a model's variables at a point, by default the initial one."""
    point = model.initial_point(random_seed=0) if point is None else point
    (graph,) = model.replace_rvs_by_values([graph])
    evaluate = function(model.value_vars, graph, mode=INTERPRETED, on_unused_input="ignore")
    return evaluate(*(point[value.name] for value in model.value_vars))
