"""Between the names that users know and the value variables that PyMC samples."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pymc.initial_point import make_initial_point_fn

from pymc_reservoir.errors import ModelError
from pymc_reservoir.inversion.problem import Point, Problem, Target


def named_values(target: Target, position: np.ndarray) -> dict[str, np.ndarray]:
    """Return every free variable and deterministic at a position, by name."""
    variables = target.problem.model.unobserved_value_vars
    values = target.problem.compile(variables, once=True)(position, *target.others)
    return {v.name: np.asarray(value) for v, value in zip(variables, values, strict=True)}


def full_point(problem: Problem, values: Any) -> Point:
    """Complete a dict of free variables' values, or a result with ``.point``, to a PyMC point."""
    model, values = problem.model, getattr(values, "point", values)
    if not isinstance(values, Mapping):
        raise ModelError(f"expected a dict of values by name, or a result with .point: {values!r}")
    point, overrides = dict(problem.initial_point), {}
    for name in values:
        if name not in point and name not in model.named_vars:
            raise ModelError(f"{name!r} is not a variable of the model")
    free = [rv for rv in model.free_RVs if {rv.name, model.rvs_to_values[rv].name} & set(values)]
    if values and not free:
        raise ModelError(
            f"{list(values)} holds no free variable. A field follows from its coefficients, so "
            f"give values for some of {[rv.name for rv in model.free_RVs]}"
        )
    for rv in free:
        name = model.rvs_to_values[rv].name
        if name not in values:
            overrides[rv] = values[rv.name]
        elif np.shape(values[name]) in ((), point[name].shape):
            point[name] = np.full(point[name].shape, values[name], dtype=point[name].dtype)
        else:
            raise ModelError(
                f"{name!r} must have shape {point[name].shape}, got {np.shape(values[name])}"
            )
    if overrides:
        transformed = make_initial_point_fn(model=model, overrides=overrides)(0)
        for rv in overrides:
            point[model.rvs_to_values[rv].name] = transformed[model.rvs_to_values[rv].name]
    return point
