"""Finite volumes: a medium, its wellbores and its boundaries as nodes and links."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_reservoir.domain.boundaries import SIDES, FixedFlux, Patch
from pymc_reservoir.errors import SetupError
from pymc_reservoir.mesh.parameters import Parameters
from pymc_reservoir.solver.network import Links, Nodes, Sources
from pymc_reservoir.solver.pattern import Pattern, analyse

# The rates taken from nodes, and whether the boundaries act too.
Source = tuple[Mapping[Any, float], bool]
# One resistance of a link: the entries of ln k and of a factor, and its size.
Side = tuple[Any, Any, Any]
# What holds a fixed node, if it is not a boundary.
WELL, AQUITARD = -2, -3


@dataclass(frozen=True, eq=False)
class Mesh:
    """The part of a network that does not depend on rates or times."""

    pattern: Pattern
    nodes: Nodes
    links: Links
    node_of_cell: np.ndarray  # (n_cells,), -1 where inactive
    node_of_well: np.ndarray  # (n_wells,), its wellbore if it has one, or else its cell
    has_wellbore: np.ndarray  # (n_wells,)
    outflow: np.ndarray  # (n_free,), from the fixed fluxes
    holder: np.ndarray  # (n_fixed,), the position of its boundary, or WELL or AQUITARD
    positive: np.ndarray  # the entries of the values that must be above 0

    @property
    def n_free(self) -> int:
        """Number of unknown pressures."""
        return len(self.nodes.capacity)

    def stack(self, sources: Sequence[Source], volume_factor: float) -> Sources:
        """Return right-hand sides as the kernels take them."""
        nodes, inflows = [np.empty(0, int)], [np.empty(0)]
        for rates, driven in sources:
            outflow = self.outflow * driven
            outflow[list(rates)] += list(rates.values())
            nodes.append(np.flatnonzero(outflow))
            inflows.append(-volume_factor * outflow[nodes[-1]])
        start, driven_flags = np.cumsum([len(part) for part in nodes]), [s[1] for s in sources]
        return Sources(
            start, np.concatenate(nodes), np.concatenate(inflows), np.array(driven_flags, int)
        )


class Assembly:
    """Collects places and the links between them. The first places are the grid's cells."""

    def __init__(self, parameters: Parameters, boundaries: Sequence[Any]) -> None:
        self.parameters, self.start = parameters, parameters.start
        self.medium, self.grid = medium, grid = parameters.medium, parameters.grid
        self.volumes, cells = grid.volumes.ravel(), np.arange(grid.n_cells)
        self.storage = self.start[medium.storage_name] + cells
        self.capacity = medium.capacity * self.volumes
        self.level, self.holder = np.zeros(grid.n_cells), np.full(grid.n_cells, -1)
        self.outflow = np.zeros(grid.n_cells)
        self._links: list[tuple[np.ndarray, ...]] = []

        for axis in range(-len(grid.shape), 0):
            self._add_faces(axis)
        for number, boundary in enumerate(boundaries):
            self._add_boundary(number, boundary, boundary.patch(grid))
        if medium.resistance is not None:
            self._add_aquitard()
        self.well_places = np.array([self._add_well(i) for i in range(len(parameters.wells))], int)

    def mesh(self) -> Mesh:
        """Order the nodes and return the mesh."""
        ends, log_k, factor, resistance = map(np.concatenate, zip(*self._links, strict=True))
        fixed = np.flatnonzero(self.holder != -1)
        free = np.setdiff1d(
            np.arange(len(self.holder)), np.append(fixed, np.flatnonzero(~self.grid.active))
        )
        if not len(free):
            raise SetupError("every active cell has a fixed pressure")
        node = np.full(len(self.holder), -1)
        node[np.append(free, fixed)] = np.arange(len(free) + len(fixed))
        n_free_ends, slots = (node[ends] < len(free)).sum(axis=1), np.full(len(ends), -1)
        inner = n_free_ends == 2
        node[free], pattern, slots[inner] = analyse(self._indices(free), node[ends[inner]])

        # Links in the order of the factor make assembly one sweep through memory.
        order = np.argsort(slots, kind="stable")
        order = order[n_free_ends[order] > 0]
        links = Links(
            *(a[order] for a in (np.sort(node[ends], axis=1), log_k, factor, resistance, slots))
        )
        free = free[np.argsort(node[free])]
        holds = (self.holder[fixed] != AQUITARD).astype(float)
        return Mesh(
            pattern,
            Nodes(self.storage[free], self.capacity[free], self.level[fixed], holds),
            links,
            node_of_cell=node[: self.grid.n_cells],
            node_of_well=node[self.well_places],
            has_wellbore=self.well_places >= self.grid.n_cells,
            outflow=np.append(self.outflow, np.zeros(len(node) - self.grid.n_cells))[free],
            holder=self.holder[fixed],
            positive=np.union1d(self.storage[free], links.factor),
        )

    def _indices(self, places: np.ndarray) -> np.ndarray:
        """Return (layer, row, column) of places, and -1 for those that are not cells."""
        grid = self.grid
        indices = np.unravel_index(places % grid.n_cells, (grid.nz or 1, grid.ny, grid.nx))
        return np.where(places < grid.n_cells, indices, -1).T

    def _place(self, level: Any = 0.0, holder: int = -1, storage: int | None = None) -> np.ndarray:
        """Add a place for each `level`, and return their numbers."""
        count, first = np.size(level), len(self.holder)
        self.level, self.holder = (
            np.append(self.level, level),
            np.append(self.holder, [holder] * count),
        )
        self.storage = np.append(self.storage, [storage or self.start["one"]] * count)
        self.capacity = np.append(self.capacity, [float(storage is not None)] * count)
        return first + np.arange(count)

    def _link(
        self, cells: np.ndarray, places: Any, first: Side, second: Side | None = None
    ) -> None:
        """Join cells to places through one resistance each, or two in series."""
        second = second or (self.start["zero"], self.start["one"], 0.0)
        sides = ((cells, places), *zip(first, second, strict=True))
        self._links.append(
            tuple(np.column_stack(np.broadcast_arrays(a, b, cells)[:2]) for a, b in sides)
        )

    def _half_cells(self, cells: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the factor's entry and the resistance of half of each cell, along an axis."""
        lengths = np.broadcast_to(self.grid.widths[axis], self.grid.shape).ravel()[cells]
        block = {-2: "anisotropy", -3: "vertical_anisotropy"}.get(axis)
        factor = self.start[block] + cells if block else np.full(cells.shape, self.start["one"])
        return factor, lengths**2 / (2 * self.volumes[cells] * self.medium.mobility)

    def _add_faces(self, axis: int) -> None:
        index = np.moveaxis(np.arange(self.grid.n_cells).reshape(self.grid.shape), axis, 0)
        pairs = np.column_stack([index[:-1].ravel(), index[1:].ravel()])
        pairs = pairs[self.grid.active.ravel()[pairs].all(axis=1)]
        self._links.append((pairs, pairs, *self._half_cells(pairs, axis)))

    def _add_boundary(self, number: int, boundary: Any, patch: Patch) -> None:
        cells = patch.cells
        if isinstance(boundary, FixedFlux):
            np.add.at(self.outflow, cells, patch.values)
        elif isinstance(boundary.where, str):
            half = self._half_cells(cells, SIDES[boundary.where][0])
            self._link(cells, self._place(patch.values, number), (cells, *half))
        else:
            for cell in cells[(self.holder[cells] != -1) & (self.level[cells] != patch.values)]:
                raise SetupError(
                    f"the cell {self.grid.index_of(cell)} has two different fixed pressures"
                )
            self.level[cells], self.holder[cells] = patch.values, number

    def _add_aquitard(self) -> None:
        grid = self.grid
        columns = grid.active.reshape(-1, grid.ny * grid.nx)
        tops = (columns.argmax(axis=0) * columns.shape[1] + np.arange(columns.shape[1]))[
            columns.any(axis=0)
        ]
        area = (grid.volumes / grid.heights).ravel()[tops]
        aquitard = (self.start["zero"], self.start["resistance"] + tops, 1 / area)
        # Without layers a cell's head is that of its whole thickness; with them, of its centre.
        below = () if grid.nz is None else ((tops, *self._half_cells(tops, -3)),)
        self._link(tops, self._place(holder=AQUITARD), aquitard, *below)

    def _add_well(self, number: int) -> int:
        """Return the place where a well flows and is read, adding a wellbore if it needs one."""
        parameters, well = self.parameters, self.parameters.wells[number]
        perforations = np.flatnonzero(parameters.perforation_wells == number)
        cells, losses = (
            parameters.perforation_cells[perforations],
            self.start["loss"] + perforations,
        )
        if well.flows and (self.holder[cells] != -1).any():
            raise SetupError(f"well {well.name!r} flows in a cell whose pressure is fixed")
        if len(cells) == 1 and not well.storage and well.pressure is None:
            return cells[0]
        if (parameters.vector[losses] <= 0).any():
            raise SetupError(
                f"the skin of well {well.name!r} is too negative for its cell: with storage, "
                "several layers or a fixed pressure, ln(r0 / radius) + skin must be above 0. "
                "Use wider cells"
            )
        if well.pressure is not None:
            (place,) = self._place(well.pressure, WELL)
        else:
            (place,) = self._place(storage=self.start["storage"] + number if well.storage else None)
        self._link(cells, place, (cells, losses, radial_resistance(parameters)[perforations]))
        return place


def radial_resistance(parameters: Parameters) -> np.ndarray:
    """Return ``μ / (2π h)`` of each perforation."""
    heights = parameters.grid.heights.ravel()[parameters.perforation_cells]
    return 1 / (2 * np.pi * parameters.medium.mobility * heights)
