"""Small flow problems, and a dense solution of them that shares no code with the solver."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg

import pymc_reservoir as pr

FORWARD = Path(__file__).parent / "data" / "forward"


def forward_case(active=None, **options):
    """Return the uneven 11 × 7 reference problem: its flow, ln k and exact pressures."""
    setup = json.loads((FORWARD / "setup.json").read_text())
    grid = pr.Grid(11, 7, setup["dx"], setup["dy"], setup["thickness"], active=active)
    reservoir = pr.Reservoir(
        grid,
        np.loadtxt(FORWARD / "porosity.csv", delimiter=","),
        setup["viscosity"],
        setup["compressibility"],
        setup["initial_pressure"],
        setup["units"],
    )
    data = pd.read_csv(FORWARD / "pressure.csv")
    flow = pr.TransientFlow(reservoir, [pr.Well(**w) for w in setup["wells"]], data, **options)
    return flow, np.loadtxt(FORWARD / "log_k.csv", delimiter=","), data["pressure"].to_numpy()


def small_flow():
    """Return a 4 × 3 aquifer with one pumped well and one observation well."""
    grid = pr.Grid(4, 3, [12.0, 10, 10, 14], 10.0, 5.0)
    wells = [pr.Well("P", 17, 15, rate=20.0, radius=0.1), pr.Well("O", 40, 25)]
    data = pd.DataFrame({"well": ["P"] * 3 + ["O"] * 3, "time": [0.01, 0.03, 0.1] * 2})
    return pr.TransientFlow(pr.Aquifer(grid, 1e-3, initial_head=10.0), wells, data)


def dense_conductance(grid, k):
    """Assemble the aquifer's matrix cell by cell."""
    matrix = np.zeros((grid.n_cells, grid.n_cells))
    for j, i in np.ndindex(grid.shape):
        for j2, i2 in ((j, i + 1), (j + 1, i)):
            if j2 == grid.ny or i2 == grid.nx or not (grid.active[j, i] and grid.active[j2, i2]):
                continue
            if j2 == j:
                value = 2 * grid.dy[j] / (grid.dx[i] / k[j, i] + grid.dx[i2] / k[j2, i2])
            else:
                value = 2 * grid.dx[i] / (grid.dy[j] / k[j, i] + grid.dy[j2] / k[j2, i2])
            pair = [j * grid.nx + i, j2 * grid.nx + i2]
            matrix[np.ix_(pair, pair)] += value * grid.thickness * np.array([[1, -1], [-1, 1]])
    return matrix


def dense_heads(aquifer, wells, log_k, times):
    """Return the head of every cell at each time, by an eigen-decomposition."""
    grid = aquifer.grid
    mass = np.where(grid.active, aquifer.specific_storage * grid.volumes, 1.0).ravel()
    values, modes = linalg.eigh(dense_conductance(grid, np.exp(log_k)), np.diag(mass))
    values = np.maximum(values, 1e-100)
    heads = np.full((len(times), grid.n_cells), aquifer.initial_head)
    for well in wells:
        steps = np.diff(well.history()[:, 1], prepend=0.0)
        for start, step in zip(well.history()[:, 0], steps, strict=True):
            lag = np.maximum(np.asarray(times) - start, 0)[:, None]
            heads -= (
                step * (-np.expm1(-values * lag) / values * modes[well.cells(grid)[0]]) @ modes.T
            )
    return heads.reshape(-1, *grid.shape)


def central_differences(function, point, step=1e-5):
    """Return the derivatives by each entry of `point`, along trailing axes."""
    point = np.asarray(point, dtype=float)
    columns = []
    for index in np.ndindex(point.shape):
        delta = np.zeros(point.shape)
        delta[index] = step
        columns.append((function(point + delta) - function(point - delta)) / (2 * step))
    return np.stack(columns, axis=-1).reshape(np.shape(columns[0]) + point.shape)
