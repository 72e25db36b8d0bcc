"""The estimate of the error in space, its correction, and the warnings about plain grids."""

import pickle

import numpy as np
import pytest

import pymc_reservoir as pr
from tests.mesh import exact

LOG_K, UNIT, TIMES = np.log(10.0), 100 / (4 * np.pi * 50), np.geomspace(1e-4, 1, 9)
PUMP = pr.Well("P", 0, 0, 100.0, 0.1)
ALIGNED = [PUMP, pr.Well("A", 30, 0.6), pr.Well("B", 0.6, 30)]
PAIR = [PUMP, pr.Well("A", 30, 0)]


def flow_on(grid, wells, times=TIMES, anisotropy=1.0, **options):
    aquifer = pr.Aquifer(grid, specific_storage=1e-4, anisotropy=anisotropy)
    rows = exact.table([well.name for well in wells], times)
    return pr.TransientFlow(aquifer, wells, rows, quantity="drawdown", **options)


def theis(wells, times=TIMES):
    return exact.drawdown(wells, [well.name for well in wells], times, 50.0, 5e-4).ravel()


def worst(errors, right):
    return np.abs(errors / np.maximum(right, UNIT)).max()


@pytest.mark.parametrize(
    ("grid", "accuracy"),
    [(pr.Grid.covering(ALIGNED, 5, 10, 5), a) for a in (0.1, 0.01)] + [(pr.Grid.column(5), 0.01)],
)
def test_the_estimate_in_uniform_ground(grid, accuracy):
    flow, right = flow_on(grid, ALIGNED, mesh=pr.WellMesh(accuracy)), theis(ALIGNED)
    error = worst(flow.simulate(LOG_K) - right, right)
    assert 0.5 < worst(flow.check_mesh(LOG_K), right) / error < 2


def test_two_zones_against_their_image_solution():
    """The east conducts and stores five times as much, so that one image is exact."""
    grid, times = pr.Grid(40, 38, 10, 10, 5, (-200, -190)), np.geomspace(1e-4, 3e-2, 6)
    wells = [pr.Well("P", -23, 4, 100.0, 0.1), pr.Well("A", -9, 17), pr.Well("B", 14, -6)]
    image = [pr.Well("I", 23, 4, 100.0), pr.Well("P", -23, 4), *wells[1:]]
    direct, mirrored = (exact.drawdown(w, list("PAB"), times, 50.0, 5e-4) for w in (wells, image))
    right = (direct + (1 - 5) / (1 + 5) * np.vstack([mirrored[:2], direct[2]])).ravel()
    ratio = np.where(grid.x < 0, 1.0, 5.0) * np.ones(grid.shape)
    given, errors = {"log_k": LOG_K + np.log(ratio), "specific_storage": 1e-4 * ratio}, []
    for accuracy in (0.05, 0.01, 0.003):
        flow = flow_on(grid, wells, times, mesh=pr.WellMesh(accuracy))
        errors.append(worst(flow.simulate(**given) - right, right))
        if accuracy >= 0.01:
            assert 0.5 < worst(flow.check_mesh(**given), right) / errors[-1] < 2
    assert errors[0] > errors[1] > errors[2]
    assert errors[1] < 0.03


@pytest.mark.filterwarnings("ignore::pymc_reservoir.MeshWarning")
@pytest.mark.parametrize(
    ("wells", "around", "times", "least"),
    [
        (ALIGNED, (5, 3000, 5), TIMES, 0.3),
        ([PUMP, pr.Well("A", 1, 0), pr.Well("B", 6, 0)], None, TIMES[2:7], 0.3),
        (PAIR, (10, 3000, 5), TIMES / 100, 0.3),
        (PAIR, (2, 5000, 5, 1.5), TIMES[-3:], 0.02),
        ([pr.Well("P", 0, 0, 100.0, 0.1, -3.5, 0.03)], (20, 3000, 5), TIMES, 0.2),
        (PAIR, (5, 200, 5), TIMES, 0.3),
    ],
    ids=["sliver", "shared cell", "early", "growth", "skin and storage", "extent"],
)
def test_the_errors_of_plain_grids_are_measured(wells, around, times, least):
    grid = pr.Grid.around(wells, *around) if around else pr.Grid.covering(wells[:1], 20, 210, 5)
    flow, right = flow_on(grid, wells, times), theis(wells, times)
    error, estimate = flow.simulate(LOG_K) - right, flow.check_mesh(LOG_K)
    assert worst(error, right) > least
    assert worst(estimate - error, right) < 0.003


def test_a_row_of_cells_against_a_plane_source():
    line = pr.cases.Line()
    flow = line.flow.replace(data=exact.table(["B13"], [0.002, 0.004]))
    # 1 RB/D for each ft², half of it to each side.
    mobility = 1.127e-3 * np.exp(4.5) / 2.0
    diffusivity = 5.6146 * mobility / (0.25 * 4e-6)
    right = 3500 - np.sqrt(diffusivity * flow.data["time"].to_numpy() / np.pi) / mobility
    np.testing.assert_allclose(flow.check_mesh(4.5) / (flow.simulate(4.5) - right), 1, rtol=0.5)


@pytest.mark.filterwarnings("ignore::pymc_reservoir.MeshWarning")
def test_a_covering_of_one_row_has_no_real_edges():
    flow, right = flow_on(pr.Grid.covering(PAIR, 10, 5, 5), PAIR), theis(PAIR)
    assert flow.grid.ny == 1
    assert worst(flow.simulate(LOG_K) - flow.check_mesh(LOG_K) - right, right) < 0.003


@pytest.mark.parametrize("radius", [None, 1.0])
@pytest.mark.parametrize("edges", [True, False])
def test_an_anisotropy_that_barely_varies_has_the_error_of_an_even_one(radius, edges):
    wells = [pr.Well("P", 45, 35, 100.0, radius), pr.Well("A", 65, 25)]
    grid = pr.Grid(9, 7, 10, 10, 5) if edges else pr.Grid.around(wells, 10, 40, 5)
    sides = [pr.FixedPressure("west", 0.0), pr.FixedFlux("north", 1.0)] * edges
    flow, ratios = (
        flow_on(grid, wells, TIMES[:6], 4.0, boundaries=sides),
        np.full(grid.shape, 4.0),
    )
    ratios[0, 0] = 4.001
    even, varying = flow.check_mesh(LOG_K), flow.check_mesh(LOG_K, anisotropy=ratios)
    largest = np.argmax(np.abs(even))
    assert 0.5 < varying[largest] / even[largest] < 2
    assert np.abs(varying).max() < 2 * np.abs(even).max()


def test_steady_flow_beside_a_river():
    wells = [pr.Well("P", 15, 205, 100.0, 0.1), pr.Well("A", 25, 205)]
    aquifer = pr.Aquifer(pr.Grid(30, 41, 10, 10, 5), specific_storage=1e-4)
    river, right = pr.FixedPressure("west", 0.0), -2 * UNIT * np.log([30 / 0.1, 40 / 10])
    flow = pr.SteadyFlow(aquifer, wells, {"well": ["P", "A"]}, boundaries=river)
    error = flow.simulate(LOG_K) - right
    assert flow.check_mesh(LOG_K)[1] == pytest.approx(error[1], rel=0.5)


def test_layers_that_are_alike_have_the_error_of_one():
    wells = [pr.Well("P", 25, 15, 100.0, 0.1), pr.Well("A", 45, 25)]
    one, two = (
        flow_on(pr.Grid(5, 4, 10, 10, 5, dz=dz), wells, TIMES[:3]).check_mesh(LOG_K)
        for dz in (None, [2, 3])
    )
    np.testing.assert_allclose(two, one, atol=0.2 * np.abs(one).max())


def test_a_site_that_no_finer_mesh_takes_is_explained():
    flow = flow_on(pr.Grid(5, 4, 10, 10, 5), [PUMP])
    with pytest.raises(pr.SetupError, match=r"on a finer mesh.*'P' touches an edge"):
        flow.check_mesh(LOG_K)
    with pytest.raises(pr.SetupError, match="against must be a WellMesh"):
        flow.check_mesh(LOG_K, against=0.002)


def test_a_correction_lasts_through_new_rows_and_pickling():
    rough = flow_on(pr.Grid.covering(ALIGNED, 5, 10, 5), ALIGNED, mesh=pr.WellMesh(0.1))
    flow, right, later = rough.corrected(LOG_K), theis(ALIGNED), theis(ALIGNED, 2 * TIMES)
    rows = exact.table(list("PAB"), 2 * TIMES)
    assert worst(rough.simulate(LOG_K) - right, right) > 0.03
    assert worst(pickle.loads(pickle.dumps(flow)).simulate(LOG_K) - right, right) < 0.015
    assert worst(flow.replace(data=rows).simulate(LOG_K) - later, later) < 0.015
    np.testing.assert_allclose(flow.check_mesh(LOG_K), 0, atol=1e-12)
    np.testing.assert_allclose(flow(LOG_K).eval(mode="FAST_COMPILE"), flow.simulate(LOG_K))


@pytest.mark.filterwarnings("error::pymc_reservoir.MeshWarning")
@pytest.mark.parametrize(
    ("grid", "wells", "boundaries", "fault"),
    [
        (pr.Grid.around(ALIGNED, 5, 300, 5), ALIGNED, [], "well 'P'.* is a sliver"),
        (pr.Grid(5, 4, 40, 40, 5, (-5, -5)), PAIR, [], "'A' shares a cell with .* 'P'"),
        (pr.Grid.covering(PAIR, 5, 20, 5), PAIR, [], "ends at the margin"),
        (pr.Grid.covering(PAIR, 5, 20, 5), PAIR, [pr.FixedPressure([(0, 0)], 0)], "the margin"),
    ],
)
def test_a_bad_grid_warns_at_the_users_line(grid, wells, boundaries, fault):
    with pytest.warns(pr.MeshWarning, match=f"{fault}.*WellMesh") as caught:
        flow_on(grid, wells, boundaries=boundaries)
    assert [warning.filename for warning in caught] == [__file__]
    flow_on(grid, wells, boundaries=boundaries, mesh=pr.WellMesh(0.1))


@pytest.mark.filterwarnings("error::pymc_reservoir.MeshWarning")
@pytest.mark.parametrize("case", ["FiveWell", "Line", "Chessboard"])
def test_the_papers_cases_do_not_warn(case):
    assert getattr(pr.cases, case)().flow.mesh is None


@pytest.mark.parametrize("width", [0.2, 3.0])
def test_a_thin_barrier_of_cells_is_warned_of_and_not_blamed_on_the_cells(width):
    grid, log_k = (
        pr.Grid(9, 7, [10] * 4 + [width] + [10] * 4, 8, 5),
        np.where(np.arange(9) == 4, -4.0, 2.0),
    )
    sides = [pr.FixedPressure("west", 3.0), pr.FixedPressure("east", 1.0)]
    flow = pr.SteadyFlow(pr.Aquifer(grid, 1e-4), [], {"x": [35.0], "y": [28.0]}, boundaries=sides)
    assert abs(flow.check_mesh(np.tile(log_k, (7, 1)))[0]) < 1e-9
    with pytest.warns(pr.MeshWarning, match="column 4 of the grid.*Fault"):
        flow.replace(mesh=pr.WellMesh(bounded=True))
