"""A flow problem as plain arrays: nodes, links, sources and readings.

The kernels know nothing of grids. Nodes are numbered in elimination order, with those at a fixed
pressure last. Arrays marked "elements" are laid out by :func:`.lanes.pack`.
"""

from typing import NamedTuple

import numpy as np

from pymc_reservoir.flow.pattern import Pattern


class Links(NamedTuple):
    """Faces. The transmissibility of one is ``1 / Σ resistance[side] / k[cells[side]]``."""

    nodes: np.ndarray  # (n_links, 2), the lower number first
    cells: np.ndarray  # (n_links, 2)
    resistance: np.ndarray  # (n_links, 2), of each half cell at k = 1
    slots: np.ndarray  # (n_links,), place in the factor, or -1 for a link to a fixed node


class Nodes(NamedTuple):
    """The unknown pressures."""

    cells: np.ndarray  # (n_nodes,)
    capacity: np.ndarray  # (n_nodes,), at unit porosity or specific storage


class Sources(NamedTuple):
    """Right-hand sides, each with a time history of its own."""

    start: np.ndarray  # (n_sources + 1,), into the next two
    nodes: np.ndarray
    inflow: np.ndarray
    fixed: np.ndarray  # (n_sources, n_fixed_nodes), the pressure change imposed on those


class Readings(NamedTuple):
    """The predictions, grouped by the node that they read."""

    nodes: np.ndarray  # (n_gauges,)
    start: np.ndarray  # (n_gauges + 1,), into `rows`
    rows: np.ndarray
    weights: np.ndarray  # elements, (n_data, n_sources, n_blocks)
    baseline: np.ndarray  # (n_data,)
    # A flowing well reads `drop * (log_ratio + skin) / k` below its cell.
    drop: np.ndarray  # (n_data,)
    wells: np.ndarray  # (n_data,)
    well_cells: np.ndarray  # (n_wells,)
    log_ratio: np.ndarray  # (n_wells,)


class Properties(NamedTuple):
    """Where each property is in the parameter vector, which starts with ln k of every cell.

    A position of -1 means that the property is no parameter and has the value given here.
    """

    active_cells: np.ndarray
    storage: np.ndarray  # (n_cells,)
    skin: np.ndarray  # (n_wells,)
    storage_at: int
    skin_at: int


class Network(NamedTuple):
    """Everything the kernels need."""

    pattern: Pattern
    nodes: Nodes
    links: Links
    shifts: np.ndarray  # elements, (n_blocks,)
    sources: Sources
    readings: Readings
    properties: Properties
