import numpy as np
import pytest

import pymc_reservoir as pr
from tests.mesh import exact

GRID, COLUMN, PUMP = pr.Grid(9, 7, 10, 8, 5), pr.Grid.column(5), pr.Well("P", 45, 28, 100.0, 0.1)
WALLED = pr.Grid(9, 7, 10, 8, 5, active=np.tile(np.arange(9) != 2, (7, 1)))
OPEN, BOUNDED, WEST = pr.WellMesh(0.05), pr.WellMesh(0.05, True), pr.FixedPressure("west", 0.0)


def build(kind, grid, wells, mesh, boundaries=()):
    aquifer, rows = pr.Aquifer(grid, specific_storage=1e-4), exact.table(["P"], [1.0])
    return kind(aquifer, wells, rows, boundaries=boundaries, mesh=mesh, quantity="drawdown")


@pytest.mark.parametrize(
    ("grid", "wells", "mesh", "boundaries", "cause"),
    [
        (GRID, [PUMP, pr.Well("Q", 45.15, 28, 1.0, 0.1)], OPEN, [], "'P' and 'Q' overlap"),
        (COLUMN, [PUMP, pr.Well("Q", 45.15, 28, 1.0, 0.1)], OPEN, [], "'P' and 'Q' overlap"),
        (GRID, [PUMP, pr.Well("Q", 47, 28, 1.0, 0.1, -4)], OPEN, [], "negative skins"),
        (GRID, [PUMP], OPEN, [WEST], "'west' has a boundary condition, but the mesh is unbounded"),
        (GRID, [PUMP], OPEN, [pr.FixedFlux("north", 1.0)], "the mesh is unbounded"),
        (COLUMN, [PUMP], OPEN, [WEST], "a column has no sides"),
        (WALLED, [PUMP], OPEN, [], "inactive cells, but the mesh is unbounded"),
        (WALLED, [pr.Well("P", 25, 28, 1.0, 0.1)], BOUNDED, [], "inactive cell"),
        (GRID, [pr.Well("P", -5, 28, 1.0, 0.1)], BOUNDED, [], "outside the grid"),
        (GRID, [PUMP], BOUNDED, [pr.FixedPressure([(3, 4)], 0.0)], "whose pressure is fixed"),
        (pr.Grid(90, 70, 1, 1, dz=[1] * 60), [PUMP], pr.WellMesh(1e-4, True), [], "GB of memory"),
    ],
)
def test_a_site_that_cannot_be_meshed(grid, wells, mesh, boundaries, cause):
    with pytest.raises(pr.SetupError, match=cause):
        build(pr.TransientFlow, grid, wells, mesh, boundaries)


@pytest.mark.parametrize("accuracy", [1e-7, 0, 1, np.nan, "fine"])
def test_an_accuracy_that_cannot_be_met(accuracy):
    with pytest.raises(pr.SetupError, match="accuracy"):
        pr.WellMesh(accuracy)


@pytest.mark.parametrize(
    ("grid", "mesh", "boundaries"),
    [
        (GRID, OPEN, []),
        (COLUMN, OPEN, []),
        (GRID, BOUNDED, [pr.FixedFlux("west", -100.0)]),
        (WALLED, BOUNDED, [WEST]),
    ],
)
def test_steady_flow_with_nothing_to_hold_the_pressure(grid, mesh, boundaries):
    with pytest.raises(pr.SetupError, match="steady flow needs a fixed pressure"):
        build(pr.SteadyFlow, grid, [PUMP], mesh, boundaries)


def test_a_well_outside_the_grid_of_an_unbounded_mesh_just_works():
    wells = [pr.Well("P", -500, 900, 100.0, 0.1)]
    predicted = build(pr.TransientFlow, GRID, wells, pr.WellMesh()).simulate(np.log(10))
    assert predicted == pytest.approx(exact.drawdown(wells, ["P"], [1.0], 50, 5e-4)[0], rel=0.01)
