"""The exact distribution of fields, which are affine in their standard-normal coefficients."""

import numpy as np
import pytensor
import pytensor.tensor as pt


def field_moments(model, fields):
    """Return the mean of the flattened fields and a square root of their covariance."""
    flat = pt.concatenate([field.ravel() for field in model.replace_rvs_by_values(fields)])
    function = pytensor.function(
        model.value_vars, flat, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    sizes = [value.type.shape[0] for value in model.value_vars]

    def at(z):
        return function(*np.split(z, np.cumsum(sizes)[:-1]))

    mean = at(np.zeros(sum(sizes)))
    return mean, np.column_stack([at(unit) - mean for unit in np.eye(sum(sizes))])
