"""Finite volumes: a grid and a medium as nodes and links."""

from dataclasses import dataclass

import numpy as np

from pymc_reservoir.flow.media import Medium
from pymc_reservoir.flow.network import Links, Nodes
from pymc_reservoir.flow.pattern import Pattern, analyse
from pymc_reservoir.grid import Grid


@dataclass(frozen=True, eq=False)
class Mesh:
    """The part of a network that does not depend on wells or times."""

    pattern: Pattern
    nodes: Nodes
    links: Links
    node_of_cell: np.ndarray  # (n_cells,), -1 where inactive


def discretise(medium: Medium) -> Mesh:
    """Build the mesh of a medium's active cells."""
    grid = medium.grid
    cells, resistance = faces(grid)
    active = np.flatnonzero(grid.active)
    node_of_cell = np.full(grid.n_cells, -1)
    node_of_cell[active] = np.arange(len(active))

    rank, pattern, slots = analyse(len(active), node_of_cell[cells])
    node_of_cell[active] = rank
    node_cells = active[np.argsort(rank)]
    # Links in the order of the factor make assembly one sweep through memory.
    order = np.argsort(slots)
    links = Links(
        nodes=np.sort(node_of_cell[cells], axis=1)[order],
        cells=cells[order],
        resistance=resistance[order] / medium.mobility,
        slots=slots[order],
    )
    nodes = Nodes(node_cells, medium.capacity * grid.volumes.ravel()[node_cells])
    return Mesh(pattern, nodes, links, node_of_cell)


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
