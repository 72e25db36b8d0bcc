"""The usual way to simulate: assemble with SciPy, factorise with ``splu``, step in time."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import pymc_reservoir as pr


def conductance_matrix(grid: pr.Grid, k: np.ndarray) -> sparse.csc_array:
    """Return the matrix of a grid with even cells and closed sides."""
    index, k = np.arange(grid.n_cells).reshape(grid.shape), k.ravel()
    a = np.concatenate([index[:, :-1].ravel(), index[:-1].ravel()])
    b = np.concatenate([index[:, 1:].ravel(), index[1:].ravel()])
    aspect = np.where(b - a == 1, grid.dy[0] / grid.dx[0], grid.dx[0] / grid.dy[0])
    face = 2 * grid.thickness * aspect / (1 / k[a] + 1 / k[b])
    values = np.concatenate([face, face, -face, -face])
    return sparse.csc_array((values, (np.concatenate([a, b, a, b]), np.concatenate([a, b, b, a]))))


def backward_euler(flow: pr.TransientFlow, log_k: np.ndarray, steps: int = 50) -> np.ndarray:
    """Simulate constant rates, with `steps` steps and one factorisation between observations."""
    grid, medium = flow.grid, flow.medium
    matrix = conductance_matrix(grid, medium.mobility * np.exp(log_k))
    mass = (medium.capacity * medium.storage * grid.volumes).ravel()
    cells = [well.cells(grid)[0] for well in flow.wells]
    rates = np.array([well.rate for well in flow.wells])
    source = -np.bincount(cells, rates, grid.n_cells)
    peaceman = 0.14 * np.hypot(grid.dx[0], grid.dy[0])
    loss = rates * [np.log(peaceman / (well.radius or peaceman)) for well in flow.wells]
    loss /= 2 * np.pi * medium.mobility * grid.thickness * np.exp(log_k.ravel()[cells])

    change, at_wells = np.zeros(grid.n_cells), []
    for interval in np.diff(np.unique(flow.data["time"]), prepend=0.0):
        inertia = mass * steps / interval
        factor = splu(matrix + sparse.diags_array(inertia, format="csc"))
        for _ in range(steps):
            change = factor.solve(inertia * change + source)
        at_wells.append(change[cells] - loss)
    return medium.initial_value + np.transpose(at_wells).ravel()
