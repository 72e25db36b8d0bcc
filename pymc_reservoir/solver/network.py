"""A flow problem as plain arrays: nodes, links, sources and readings.

The kernels know nothing of grids. Every physical quantity is an entry of one vector of values,
which starts with ln k, and the arrays here point into it. Nodes are numbered in elimination
order, with those at a fixed pressure last. Arrays marked "elements" are laid out by
:func:`.lanes.pack`.
"""

from typing import NamedTuple

import numpy as np

from pymc_reservoir.solver.pattern import Pattern


class Values(NamedTuple):
    """The vector of values, and the entries of it that the parameters replace."""

    defaults: np.ndarray
    free: np.ndarray  # (n_parameters,), the entry of each parameter
    parameter: np.ndarray  # the inverse of `free`, or -1
    log_k: np.ndarray  # the entries that are read as ln k
    positive: np.ndarray  # the entries that must be above 0
    initial: int  # the entry of the initial pressure


class Links(NamedTuple):
    """Faces and other connections, each of two resistances in series.

    A side's resistance is ``resistance · values[factor] / exp(values[log_k])``.
    """

    nodes: np.ndarray  # (n_links, 2), the lower number first
    log_k: np.ndarray  # (n_links, 2)
    factor: np.ndarray  # (n_links, 2)
    resistance: np.ndarray  # (n_links, 2)
    slots: np.ndarray  # (n_links,), place in the factor, or -1 for a link to a fixed node


class Nodes(NamedTuple):
    """A free node stores ``capacity · values[storage]`` for each unit of pressure.

    A fixed node's pressure changes at time 0 by ``level - holds · initial pressure``.
    """

    storage: np.ndarray  # (n_free,)
    capacity: np.ndarray  # (n_free,)
    level: np.ndarray  # (n_fixed,)
    holds: np.ndarray  # (n_fixed,)


class Sources(NamedTuple):
    """Right-hand sides, each with a time history of its own."""

    start: np.ndarray  # (n_sources + 1,), into the next two
    nodes: np.ndarray
    inflow: np.ndarray
    driven: np.ndarray  # (n_sources,), whether the fixed nodes change too


class Readings(NamedTuple):
    """The predictions, grouped by the node that they read.

    To the weighted solutions each adds ``baseline + keeps · initial pressure + values[offset]``,
    less a flowing well's loss ``drop · values[factor] / exp(values[log_k])``.
    """

    nodes: np.ndarray  # (n_gauges,)
    start: np.ndarray  # (n_gauges + 1,), into `rows`
    rows: np.ndarray
    weights: np.ndarray  # elements, (n_data, n_sources, n_blocks)
    terms: np.ndarray  # (n_data, 3): baseline, keeps, drop
    entries: np.ndarray  # (n_data, 3): offset, factor, log_k


class Network(NamedTuple):
    """Everything the kernels need."""

    pattern: Pattern
    nodes: Nodes
    links: Links
    shifts: np.ndarray  # elements, (n_blocks,)
    sources: Sources
    readings: Readings
    values: Values
