"""Ordering and symbolic factorisation of a network's matrix, done once at set-up."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

# Wider supernodes are split, so that a panel stays in the processor's cache.
MAX_WIDTH = 16


class Pattern(NamedTuple):
    """Structure of the factor L, in supernodes: runs of columns that share their rows.

    Supernode s has the columns ``first_column[s]:first_column[s + 1]`` and the rows
    ``rows[row_start[s]:row_start[s + 1]]``, its own columns first. Its entries are a dense panel,
    stored by rows from ``panel_start[s]``. For each pair of rows i > j below its columns,
    `targets` holds, in order, where entry (i, j) is stored.
    """

    first_column: np.ndarray
    row_start: np.ndarray
    rows: np.ndarray
    panel_start: np.ndarray
    targets: np.ndarray
    largest_panel: int


def analyse(n_nodes: int, links: np.ndarray) -> tuple[np.ndarray, Pattern, np.ndarray]:
    """Order the nodes to reduce fill, and lay out the factor.

    Parameters
    ----------
    n_nodes : int
    links : int array of shape (n_links, 2)
        The pairs of nodes that are coupled.

    Returns
    -------
    rank : int array of shape (n_nodes,)
        The new number of each node.
    pattern : Pattern
    slots : int array of shape (n_links,)
        Where in the factor each link's entry is stored.
    """
    rank = _minimum_degree(n_nodes, links)
    rank = _postorder(_rows_below(n_nodes, rank[links]))[rank]
    below = _rows_below(n_nodes, rank[links])

    first_column = _supernodes(below)
    widths = np.diff(first_column)
    panels = [np.append(first, below[first]).astype(np.int64) for first in first_column[:-1]]
    heights = np.array([len(rows) for rows in panels])
    row_start = np.append(0, np.cumsum(heights))
    panel_start = np.append(0, np.cumsum(heights * widths))
    rows = np.concatenate(panels)
    owner = np.repeat(np.arange(len(widths)), widths)
    keys = np.repeat(np.arange(len(widths)), heights) * n_nodes + rows

    def slot(row: np.ndarray, column: np.ndarray) -> np.ndarray:
        node = owner[column]
        position = np.searchsorted(keys, node * n_nodes + row) - row_start[node]
        return panel_start[node] + position * widths[node] + column - first_column[node]

    pairs = {size: np.tril_indices(size, -1) for size in set((heights - widths).tolist())}
    targets = []
    for panel, width in zip(panels, widths, strict=True):
        i, j = pairs[len(panel) - width]
        targets.append(slot(panel[width + i], panel[width + j]).astype(np.int32))
    pattern = Pattern(
        first_column,
        row_start,
        rows.astype(np.int32),
        panel_start,
        np.concatenate(targets),
        int((heights * widths).max()),
    )
    return rank, pattern, slot(rank[links].max(axis=1), rank[links].min(axis=1))


def _minimum_degree(n_nodes: int, links: np.ndarray) -> np.ndarray:
    """Return SuperLU's multiple minimum degree ordering."""
    adjacency = sparse.coo_array((np.ones(len(links)), tuple(links.T)), shape=(n_nodes, n_nodes))
    adjacency = adjacency + adjacency.T
    matrix = sparse.csc_array(sparse.diags_array(adjacency.sum(axis=0) + 1.0) - adjacency)
    factor = splu(
        matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )
    return factor.perm_c.astype(np.int64)


def _rows_below(n_nodes: int, links: np.ndarray) -> list[list[int]]:
    """Return the sorted rows of each column of L, below the diagonal."""
    pending: list[set[int]] = [set() for _ in range(n_nodes)]
    for column, row in np.sort(links, axis=1).tolist():
        pending[column].add(row)
    below = []
    for rows in pending:
        ordered = sorted(rows)
        rows.clear()
        if ordered:
            pending[ordered[0]].update(ordered[1:])
        below.append(ordered)
    return below


def _postorder(below: list[list[int]]) -> np.ndarray:
    """Renumber so that each subtree of the elimination tree is contiguous."""
    n_nodes = len(below)
    children: list[list[int]] = [[] for _ in range(n_nodes + 1)]
    for column in sorted(range(n_nodes), key=lambda column: len(below[column])):
        children[below[column][0] if below[column] else n_nodes].append(column)
    rank = np.empty(n_nodes, dtype=np.int64)
    stack = children[n_nodes]
    for number in range(n_nodes - 1, -1, -1):
        column = stack.pop()
        rank[column] = number
        stack += children[column]
    return rank


def _supernodes(below: list[list[int]]) -> np.ndarray:
    """Return the first column of each supernode, then the number of columns."""
    starts = [0]
    for column in range(1, len(below)):
        previous = below[column - 1]
        continues = len(previous) == len(below[column]) + 1 and previous[0] == column
        if not continues or column - starts[-1] == MAX_WIDTH:
            starts.append(column)
    return np.array([*starts, len(below)])
