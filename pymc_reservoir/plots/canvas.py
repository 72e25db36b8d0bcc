"""Access to matplotlib, which is optional."""

from typing import Any

from pymc_reservoir.errors import import_extra


def axes(ax: Any, rows: int = 1, columns: int = 1, **options: Any) -> Any:
    """Return `ax`, or new axes if it is None."""
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(rows, columns, layout="constrained", **options)[1]
