"""Wells and their rate histories."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from pymc_reservoir.errors import SetupError, require_count, require_finite, require_positive
from pymc_reservoir.grid import Grid


@dataclass(frozen=True)
class Well:
    """A vertical well.

    Parameters
    ----------
    name : str
    x, y : float
        Map coordinates.
    rate : float, sequence of (float, float), or dict
        A constant rate from time 0, or ``(start_time, rate)`` pairs in order of time. A positive
        rate produces. The well is shut before its first start time. A dict gives one of these for
        each test, by the names in the data's column ``test``; the well is shut in the others.
    radius : float, optional
        With a radius a flowing well reads its bottom-hole pressure. Without one it is a line
        source on a `WellMesh`, and otherwise reads the pressure of its cell.
    skin : float
        Skin factor. It needs a radius. On a `WellMesh`, one below 0 stands for an effective
        radius of ``radius · exp(-skin)``.
    storage : float
        Wellbore storage: the volume that the well holds for each unit of pressure. In an aquifer
        that is the area of the casing, ``π r²``.
    pressure : float, optional
        Hold the well at this pressure or head from time 0, in place of a rate.
    layers : sequence of int, optional
        On a layered grid, those in which the well is open; by default every active one. They
        share the wellbore's pressure.
    """

    name: str
    x: float
    y: float
    rate: Any = 0.0
    radius: float | None = None
    skin: float = 0.0
    storage: float = 0.0
    pressure: float | None = field(default=None, kw_only=True)
    layers: Sequence[int] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        label = f"well {self.name!r}"
        for key in ("x", "y", "skin", "storage"):
            vars(self)[key] = require_finite(f"{key} of {label}", getattr(self, key))
        if isinstance(self.rate, Mapping):
            rates = self.rate.items()
            vars(self)["rate"] = {t: _checked_rate(f"{label} in test {t!r}", r) for t, r in rates}
        else:
            vars(self)["rate"] = _checked_rate(label, self.rate)
        if self.radius is not None:
            vars(self)["radius"] = require_positive(f"radius of {label}", self.radius)
        elif self.skin:
            raise SetupError(f"{label} has a skin but no radius; give it a radius")
        if self.storage < 0:
            raise SetupError(f"storage of {label} cannot be negative, got {self.storage:g}")
        if self.pressure is not None:
            vars(self)["pressure"] = require_finite(f"pressure of {label}", self.pressure)
            if self.flows:
                raise SetupError(f"{label} has both a rate and a fixed pressure; give one")
        if self.layers is not None:
            layers = np.ravel(self.layers).tolist()
            vars(self)["layers"] = tuple(
                sorted({require_count(f"a layer of {label}", k, 0) for k in layers})
            )

    @property
    def tests(self) -> tuple[Any, ...]:
        """The tests for which the well has a rate of its own."""
        return tuple(self.rate) if isinstance(self.rate, Mapping) else ()

    @property
    def flows(self) -> bool:
        """Whether it ever has a rate other than 0."""
        return any(self.history(test)[:, 1].any() for test in self.tests or [None])

    def history(self, test: Any = None) -> np.ndarray:
        """Return the ``(start_time, rate)`` pairs in a test, shape (n_periods, 2)."""
        rate = self.rate.get(test, 0.0) if isinstance(self.rate, Mapping) else self.rate
        return np.array([(0.0, rate)] if isinstance(rate, Real) else rate)

    def open_layers(self, grid: Grid) -> np.ndarray:
        """Return the numbers of the layers that the well is set to be open in."""
        count = grid.nz or 1
        if self.layers is not None and (not self.layers or self.layers[-1] >= count):
            raise SetupError(
                f"well {self.name!r} is open in the layers {self.layers}, but the grid's are "
                f"numbered 0 to {count - 1}"
            )
        return np.arange(count) if self.layers is None else np.array(self.layers)

    def cells(self, grid: Grid) -> np.ndarray:
        """Return the flat indices of the cells in which the well is open, from the top."""
        top = grid.cell_index(self.x, self.y, f"well {self.name!r}")
        cells = top + grid.nx * grid.ny * self.open_layers(grid)
        active = grid.active.ravel()[cells]
        if not (active.any() if self.layers is None else active.all()):
            raise SetupError(
                f"well {self.name!r} lies in the inactive cell {grid.index_of(cells[~active][0])}"
            )
        return cells[active]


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
