"""The choice of a step method."""

from typing import Any

from pymc_reservoir.steps.base import WhitenedStep
from pymc_reservoir.steps.laplace_nuts import LaplaceNUTS


def auto_step(vars: Any = None, **kwargs: Any) -> WhitenedStep:
    """Return the best exact step method for the model, which then tunes itself.

    See :class:`WhitenedStep` for the parameters. By default it updates every continuous variable.
    """
    return LaplaceNUTS(vars, **kwargs)
