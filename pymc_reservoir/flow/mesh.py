"""Finite volumes: a medium and its boundaries as nodes and links."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_reservoir.errors import SetupError
from pymc_reservoir.flow.boundaries import FixedFlux
from pymc_reservoir.flow.media import Medium
from pymc_reservoir.flow.network import Links, Nodes, Sources
from pymc_reservoir.flow.pattern import Pattern, analyse
from pymc_reservoir.grid import Grid

# The inflow of each free node and the pressure change of each fixed one.
Source = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Mesh:
    """The part of a network that does not depend on wells or times."""

    pattern: Pattern
    nodes: Nodes
    links: Links
    node_of_cell: np.ndarray  # (n_cells,), -1 where inactive
    inflow: np.ndarray  # (n_free,), from the fixed fluxes
    imposed: np.ndarray  # (n_fixed,), the fixed pressures less the initial one
    boundary_of: np.ndarray  # (n_fixed,), the position of each fixed node's boundary

    @property
    def n_free(self) -> int:
        """Number of unknown pressures."""
        return len(self.nodes.cells)

    def source(self, rates: Mapping[Any, float], boundaries: bool) -> Source:
        """Return the right-hand side of production from cells, with or without the boundaries'."""
        inflow = self.inflow * boundaries
        for cell, rate in rates.items():
            inflow[self.node_of_cell[cell]] -= rate
        return inflow, self.imposed * boundaries

    def stack(self, sources: Sequence[Source]) -> Sources:
        """Return right-hand sides as the kernels take them."""
        inflows = np.reshape([inflow for inflow, _ in sources], (len(sources), self.n_free))
        fixed = np.reshape([fixed for _, fixed in sources], (len(sources), len(self.imposed)))
        owners, nodes = np.nonzero(inflows)
        start = np.searchsorted(owners, np.arange(len(sources) + 1))
        return Sources(start, nodes, inflows[owners, nodes], fixed)


def discretise(medium: Medium, boundaries: Sequence[Any]) -> Mesh:
    """Build the mesh of a medium's active cells.

    Until the last step, the places that links join are numbered as the grid's cells, followed by
    the outer faces that are held at a pressure.
    """
    grid = medium.grid
    cells, resistance = faces(grid)
    ends, outflow = cells, np.zeros(grid.n_cells)
    pressure, boundary_of = np.full(grid.n_cells, np.nan), np.full(grid.n_cells, -1)
    for number, boundary in enumerate(boundaries):
        patch = boundary.patch(grid)
        if isinstance(boundary, FixedFlux):
            np.add.at(outflow, patch.cells, patch.values)
        elif patch.half_length is None:
            for cell in patch.cells[np.abs(pressure[patch.cells] - patch.values) > 0]:
                raise SetupError(
                    f"the cell {grid.index_of(cell)} has two different fixed pressures"
                )
            pressure[patch.cells], boundary_of[patch.cells] = patch.values, number
        else:
            outer = len(pressure) + np.arange(len(patch.cells))
            inner_half = 2 * patch.half_length**2 / grid.volumes.ravel()[patch.cells]
            ends = np.vstack([ends, np.column_stack([patch.cells, outer])])
            cells = np.vstack([cells, np.column_stack([patch.cells, patch.cells])])
            resistance = np.vstack([resistance, np.outer(inner_half, [1, 0])])
            pressure = np.append(pressure, patch.values)
            boundary_of = np.append(boundary_of, np.full(len(outer), number))

    fixed = np.flatnonzero(boundary_of >= 0)
    free = np.setdiff1d(np.flatnonzero(grid.active), fixed)
    if not len(free):
        raise SetupError("every active cell has a fixed pressure")
    node = np.full(len(pressure), -1)
    node[np.append(free, fixed)] = np.arange(len(free) + len(fixed))
    n_free_ends = (node[ends] < len(free)).sum(axis=1)
    slots = np.full(len(ends), -1)
    node[free], pattern, slots[n_free_ends == 2] = analyse(len(free), node[ends[n_free_ends == 2]])

    # Links in the order of the factor make assembly one sweep through memory.
    order = np.argsort(slots, kind="stable")
    order = order[n_free_ends[order] > 0]
    links = Links(
        nodes=np.sort(node[ends], axis=1)[order],
        cells=cells[order],
        resistance=resistance[order] / medium.mobility,
        slots=slots[order],
    )
    node_cells = free[np.argsort(node[free])]
    return Mesh(
        pattern,
        Nodes(node_cells, medium.capacity * grid.volumes.ravel()[node_cells]),
        links,
        node_of_cell=node[: grid.n_cells],
        inflow=-outflow[node_cells],
        imposed=pressure[fixed] - medium.initial_value,
        boundary_of=boundary_of[fixed],
    )


def faces(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return the two cells of each open face, and half length over area on each side of it."""
    index = np.arange(grid.n_cells).reshape(grid.shape)
    cells, resistance = [], []
    for pairs, length in (
        (np.stack([index[:, :-1], index[:, 1:]], axis=-1), grid.dx[None, :]),
        (np.stack([index[:-1], index[1:]], axis=-1), grid.dy[:, None]),
    ):
        pairs = pairs.reshape(-1, 2)
        pairs = pairs[grid.active.ravel()[pairs].all(axis=1)]
        cells.append(pairs)
        resistance.append((length**2 / (2 * grid.volumes)).ravel()[pairs])
    return np.concatenate(cells), np.concatenate(resistance)
