"""Users' numbers, arrays and variables as fields in a graph."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_reservoir.grid import Grid


def symbolic_field(grid: Grid, name: str, value: Any) -> Any:
    """Return a number, array or variable as a variable with the grid's shape."""
    if not isinstance(value, Variable):
        return pt.as_tensor_variable(grid.field(name, value))
    field = pt.as_tensor_variable(value).astype("float64")
    grid.check_shape(name, field.type.shape)
    if field.ndim == 0:
        return field + np.zeros(grid.shape)
    return pt.specify_shape(pt.atleast_Nd(field, n=len(grid.shape)), grid.shape)
