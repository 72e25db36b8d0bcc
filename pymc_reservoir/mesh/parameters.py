"""From the properties that users name to the vector of values that the kernels read."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_reservoir.domain.media import Medium
from pymc_reservoir.domain.wells import Well
from pymc_reservoir.errors import SetupError
from pymc_reservoir.solver.network import Values

# Stands in for ln(r0 / radius) where a well has no radius, and so no loss between it and its cell.
NO_LOSS = 1e-9
WELL_PROPERTIES = ("skin", "storage", "offset")


def field_properties(medium: Medium) -> tuple[str, ...]:
    """Return the names of the medium's properties that have a value in each cell."""
    return (medium.storage_name, "anisotropy", "vertical_anisotropy", "resistance")


class Parameters:
    """The properties of a medium with wells, their defaults, and their places among the values.

    The values are in named blocks, which are simple functions of the properties: see `blocks`.
    A perforation is one well in one cell.
    """

    def __init__(self, medium: Medium, wells: Sequence[Well]) -> None:
        self.medium, self.grid, self.wells = medium, medium.grid, wells
        cells = [well.cells(self.grid) for well in wells]
        self.perforation_cells = np.concatenate([np.empty(0, int), *cells])
        self.perforation_wells = np.repeat(np.arange(len(wells)), [len(c) for c in cells])
        self._radius = np.array([well.radius or 0.0 for well in wells])[self.perforation_wells]

        fields = {name: getattr(medium, name) for name in field_properties(medium)}
        if self.grid.nz is None:
            del fields["vertical_anisotropy"]
        self.defaults = {"log_k": np.zeros(self.grid.n_cells)}
        for name, field in fields.items():
            if field is not None:
                self.defaults[name] = np.where(self.grid.active, field, 1.0).ravel()
        self.defaults[medium.initial_name] = np.array([medium.initial_value])
        for name in WELL_PROPERTIES:
            self.defaults[name] = np.array([getattr(well, name, 0.0) for well in wells])
        self._check_radii()

        blocks = self.blocks(self.defaults)
        # Two constants serve where a link or a reading depends on no property.
        blocks = {"log_k": blocks.pop("log_k"), "zero": np.zeros(1), "one": np.ones(1), **blocks}
        ends = np.cumsum([len(block) for block in blocks.values()]).tolist()
        self.start = dict(zip(blocks, [0, *ends], strict=False))
        self.sizes = {name: len(block) for name, block in blocks.items()}
        self.vector = np.concatenate(list(blocks.values()))

    def blocks(self, given: Mapping[str, Any], xp: Any = np) -> dict[str, Any]:
        """Return the blocks that depend on the `given` properties, flat, and symbolic or not."""
        blocks = {}
        for name, value in given.items():
            if name.endswith("anisotropy"):
                blocks[name] = 1 / value
            elif name != "skin":
                blocks[name] = value
        if "skin" in given or "anisotropy" in given:
            both = {**self.defaults, **given}
            blocks["loss"] = self._loss(both["anisotropy"], both["skin"], xp)
        return blocks

    def owners(self, name: str, block: str) -> np.ndarray:
        """Return the one entry of a property on which each entry of a block depends."""
        if block != "loss":
            return np.arange(self.sizes[block])
        return self.perforation_wells if name == "skin" else self.perforation_cells

    def values(self, free: Sequence[str], positive: np.ndarray) -> Values:
        """Return the kernels' view, in which the parameters are the `free` blocks."""
        entries = np.concatenate([self.start[name] + np.arange(self.sizes[name]) for name in free])
        parameter = np.full(len(self.vector), -1)
        parameter[entries] = np.arange(len(entries))
        log_k = np.append(np.flatnonzero(self.grid.active), self.start["zero"])
        return Values(
            self.vector, entries, parameter, log_k, positive, self.start[self.medium.initial_name]
        )

    def given(self, properties: Mapping[str, Any]) -> dict[str, Any]:
        """Return the properties that are set, in a fixed order, refusing any that do not apply."""
        # The labels of a Series say which well each value is for.
        properties = {
            name: value.to_dict()
            if name in WELL_PROPERTIES
            and isinstance(value, pd.Series)
            and not isinstance(value.index, pd.RangeIndex)
            else value
            for name, value in properties.items()
        }
        for name, value in properties.items():
            if name not in self.defaults and value is not None:
                hint = "; give the Aquifer a resistance first" if name == "resistance" else ""
                raise SetupError(
                    f"{name!r} is not a property of this {type(self.medium).__name__}{hint}. "
                    f"It has {list(self.defaults)}"
                )
        return {
            name: properties[name] for name in self.defaults if properties.get(name) is not None
        }

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the shape in which users give and get a property."""
        if name in WELL_PROPERTIES:
            return (len(self.wells),)
        return () if name == self.medium.initial_name else self.grid.shape

    def flat(self, name: str, value: Any) -> np.ndarray:
        """Return a numerical property as a flat array of full length."""
        if name in WELL_PROPERTIES and isinstance(value, Mapping):
            return np.array(self.by_well(name, value), dtype=float)
        if self.shape(name) == self.grid.shape:
            return self.grid.field(name, value).ravel()
        self.check_shape(name, np.shape(value))
        return np.full(len(self.defaults[name]), value, dtype=float)

    def by_well(self, name: str, values: Mapping[str, Any]) -> list[Any]:
        """Complete a dict by well name with the defaults of the other wells."""
        names, applies = [well.name for well in self.wells], self.applies(name)
        for well in values:
            if well not in names:
                raise SetupError(f"{name} names the unknown well {well!r}; the wells are {names}")
            if not applies[names.index(well)]:
                raise SetupError(f"{name} is given for well {well!r}, which {_LACKS[name]}")
        return [
            values.get(well, default)
            for well, default in zip(names, self.defaults[name], strict=True)
        ]

    def check_shape(self, name: str, shape: tuple[int | None, ...]) -> None:
        """Raise unless a property that is not a field has a usable shape."""
        if name not in WELL_PROPERTIES:
            if shape:
                raise SetupError(f"{name} must be a scalar, got shape {shape}")
        elif shape not in ((), (None,), (len(self.wells),)):
            raise SetupError(
                f"{name} has shape {shape}; give a scalar, one value for each of the "
                f"{len(self.wells)} wells, or a dict by well name"
            )
        elif not any(self.applies(name)):
            raise SetupError(f"{name} has no effect, because every well {_LACKS[name]}")

    def applies(self, name: str) -> list[bool]:
        """Return whether a property of wells has an effect in each."""
        return [bool({"skin": w.radius, "storage": w.storage}.get(name, True)) for w in self.wells]

    def _equivalent_radius(self, ratio: Any) -> Any:
        """Return Peaceman's r0 of each perforation, for its ky/kx."""
        *_, rows, columns = np.unravel_index(self.perforation_cells, self.grid.shape)
        root, dx, dy = ratio**0.5, self.grid.dx[columns], self.grid.dy[rows]
        return 0.28 * (root * dx**2 + dy**2 / root) ** 0.5 / (root**0.5 + root**-0.5)

    def _loss(self, anisotropy: Any, skin: Any, xp: Any) -> Any:
        """Return ``(ln(r0 / radius) + skin) kx / sqrt(kx ky)`` of each perforation."""
        ratio, real = anisotropy[self.perforation_cells], self._radius > 0
        total = xp.log(self._equivalent_radius(ratio) / np.where(real, self._radius, 1.0))
        return real * (total + skin[self.perforation_wells]) / ratio**0.5 + NO_LOSS * ~real

    def _check_radii(self) -> None:
        limits = self._equivalent_radius(self.defaults["anisotropy"][self.perforation_cells])
        for i in np.flatnonzero(self._radius >= limits):
            raise SetupError(
                f"the radius {self._radius[i]:g} of well "
                f"{self.wells[self.perforation_wells[i]].name!r} is too large for its cell: it "
                f"must be below Peaceman's radius, {limits[i]:.4g}. Use wider cells at the well"
            )


_LACKS = {
    "skin": "has no radius",
    "storage": "was set up without storage; give it a first value above 0",
    "offset": "is missing",
}
