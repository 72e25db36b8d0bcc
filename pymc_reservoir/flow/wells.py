"""Wells and their rate histories."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from pymc_reservoir.errors import SetupError, require_finite, require_positive
from pymc_reservoir.grid import Grid


@dataclass(frozen=True)
class Well:
    """A vertical well that penetrates the whole thickness.

    Parameters
    ----------
    name : str
    x, y : float
        Map coordinates.
    rate : float or sequence of (float, float)
        A constant rate from time 0, or ``(start_time, rate)`` pairs in order of time. A positive
        rate produces. The well is shut before its first start time.
    radius : float, optional
        With a radius the well reads its bottom-hole pressure, by Peaceman's correction. Without
        one it reads the pressure of its cell.
    skin : float
        Skin factor. It needs a radius.
    storage : float
        Wellbore storage. It is not modelled, so it must be 0.
    """

    name: str
    x: float
    y: float
    rate: float | Sequence[tuple[float, float]] = 0.0
    radius: float | None = None
    skin: float = 0.0
    storage: float = 0.0

    def __post_init__(self) -> None:
        label = f"well {self.name!r}"
        for key in ("x", "y", "skin", "storage"):
            vars(self)[key] = require_finite(f"{key} of {label}", getattr(self, key))
        vars(self)["rate"] = _checked_rate(label, self.rate)
        if self.radius is not None:
            vars(self)["radius"] = require_positive(f"radius of {label}", self.radius)
        elif self.skin:
            raise SetupError(f"{label} has a skin but no radius; give it a radius")
        if self.storage:
            raise SetupError(f"{label}: wellbore storage is not modelled, so storage must be 0")

    @property
    def history(self) -> np.ndarray:
        """The ``(start_time, rate)`` pairs, shape (n_periods, 2)."""
        return np.array([(0.0, self.rate)] if isinstance(self.rate, Real) else self.rate)

    def cell(self, grid: Grid) -> int:
        """Return the flat index of the well's cell, which must be active."""
        cell = grid.cell_index(self.x, self.y, f"well {self.name!r}")
        if not grid.active.flat[cell]:
            raise SetupError(
                f"well {self.name!r} lies in the inactive cell (row, column) = "
                f"{grid.locate(self.x, self.y)}"
            )
        return cell

    def log_radius_ratio(self, grid: Grid) -> float:
        """Return ``ln(r0 / radius)``, with Peaceman's ``r0 = 0.14 sqrt(dx² + dy²)``."""
        if self.radius is None:
            return 0.0
        row, column = grid.locate(self.x, self.y)
        equivalent = 0.14 * np.hypot(grid.dx[column], grid.dy[row])
        if self.radius >= equivalent:
            raise SetupError(
                f"the radius {self.radius:g} of well {self.name!r} is too large for its cell: it "
                f"must be below Peaceman's radius, {equivalent:.4g}. Use wider cells at the well"
            )
        return float(np.log(equivalent / self.radius))


def checked_wells(wells: Well | Iterable[Well]) -> tuple[Well, ...]:
    """Return the wells as a tuple, refusing repeated names."""
    wells = (wells,) if isinstance(wells, Well) else tuple(wells)
    for well in wells:
        if not isinstance(well, Well):
            raise SetupError(f"wells must be Well objects, got {well!r}")
    for name, count in Counter(well.name for well in wells).items():
        if count > 1:
            raise SetupError(f"the well name {name!r} is repeated")
    return wells


def _checked_rate(label: str, rate: object) -> float | tuple[tuple[float, float], ...]:
    expected = f"rate of {label} must be a number or a list of (start_time, rate) pairs"
    try:
        table = np.asarray(rate, dtype=float)
    except (TypeError, ValueError):
        raise SetupError(f"{expected}, got {rate!r}") from None
    if table.ndim == 0:
        return require_finite(f"rate of {label}", rate)
    if table.ndim != 2 or table.shape[1] != 2 or not len(table):
        raise SetupError(f"{expected}, got shape {table.shape}")
    previous = -np.inf
    for start, value in table:
        entry = f"rate history of {label}: the entry ({start:g}, {value:g})"
        if not np.isfinite([start, value]).all():
            raise SetupError(f"{entry} is not finite")
        if start < 0:
            raise SetupError(f"{entry} has a negative start time")
        if start <= previous:
            raise SetupError(f"{entry} is out of order; start times must increase")
        previous = start
    return tuple((start, value) for start, value in table.tolist())
