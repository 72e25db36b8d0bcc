import numpy as np
import pandas as pd
import pytest

import pymc_reservoir as pr
from tests.problems import central_differences

GRID = pr.Grid(5, 4, [10, 20, 5, 15, 10], [4, 8, 6, 2], 3, origin=(5e5, 5.4e6))
AQUIFER = pr.Aquifer(GRID, 1e-3, initial_head=7.0)
CELLS = pd.DataFrame(GRID.centers, columns=["x", "y"])
ENDS = [pr.FixedPressure("west", 12.0), pr.FixedPressure("east", 2.0)]
LOG_K = np.random.default_rng(0).normal(1, 1, GRID.shape)
WELLS = [pr.Well("P", GRID.x[1], GRID.y[2], [(0, 9.0), (0.1, 4.0)], radius=0.1, skin=1.0)]
MIXED = [
    pr.FixedPressure("west", [12, 11, 10, 9]),
    pr.FixedPressure([(0, 4), (1, 4)], 3.0),
    pr.FixedFlux("north", -6.0),
    pr.FixedFlux(LOG_K < 0, 2.0),
]
DATA = pd.concat([CELLS, pd.DataFrame({"well": ["P"]})], ignore_index=True)


def test_layers_in_series():
    k = np.array([1.0, 5, 0.2, 3, 8])
    flow = pr.SteadyFlow(AQUIFER, [], CELLS, boundaries=ENDS)
    resistance = GRID.dx / k
    heads = 12 - 10 * (np.cumsum(resistance) - resistance / 2) / resistance.sum()
    log_k = np.tile(np.log(k), (4, 1))
    np.testing.assert_allclose(flow.simulate(log_k), np.tile(heads, 4), rtol=1e-12)
    rate = 10 * 20 * 3 / resistance.sum()
    np.testing.assert_allclose(flow.boundary_rates(log_k), [-rate, rate])


def test_layers_in_parallel():
    k = np.array([1.0, 5, 0.2, 3])
    flow, log_k = pr.SteadyFlow(AQUIFER, [], CELLS, boundaries=ENDS), np.log(np.tile(k, (5, 1)).T)
    np.testing.assert_allclose(flow.simulate_field(log_k), np.tile(12 - (GRID.x - 5e5) / 6, (4, 1)))
    assert flow.boundary_rates(log_k)[1] == pytest.approx(10 / 60 * 3 * k @ GRID.dy)


def test_a_flux_gives_darcys_gradient():
    sides = [pr.FixedFlux("south", -36.0), pr.FixedPressure("north", 1.0)]
    heads = pr.SteadyFlow(AQUIFER, [], CELLS, boundaries=sides).simulate_field(np.log(2))
    np.testing.assert_allclose(heads.T, np.tile(1 + 0.1 * (GRID.y_edges[-1] - GRID.y), (5, 1)))


def test_mass_is_conserved_and_transient_flow_ends_steady():
    steady = pr.SteadyFlow(AQUIFER, WELLS, DATA, boundaries=MIXED)
    assert steady.boundary_rates(LOG_K).sum() == pytest.approx(-4.0, abs=1e-10)
    assert steady.simulate(LOG_K)[4] == 3.0
    data = pd.concat([DATA.assign(time=time) for time in (0, 100)])
    transient = pr.TransientFlow(AQUIFER, WELLS, data, 1e-10, boundaries=MIXED)
    start, end = transient.simulate(LOG_K).reshape(2, -1)
    assert (start == 7).all()
    np.testing.assert_allclose(end, steady.simulate(LOG_K), atol=1e-8)


def test_a_step_at_the_boundary_diffuses_as_erfc():
    from scipy.special import erfc

    grid = pr.Grid(400, 1, 0.25, 1, 1)
    data = {"x": grid.x[:80], "y": 0.5, "time": 0.1}
    flow = pr.TransientFlow(
        pr.Aquifer(grid, 2e-3), [], data, boundaries=pr.FixedPressure("west", 3)
    )
    np.testing.assert_allclose(flow.simulate(0.0), 3 * erfc(grid.x[:80] / 200**0.5), atol=5e-4)


@pytest.mark.parametrize("steady", [True, False])
def test_derivatives_with_boundaries(steady):
    kind = pr.SteadyFlow if steady else pr.TransientFlow
    flow = kind(AQUIFER, WELLS, DATA.assign(time=0.15), boundaries=MIXED)
    numerical = central_differences(flow.simulate, LOG_K)
    np.testing.assert_allclose(flow.jacobian(LOG_K), numerical, atol=1e-6 * np.abs(numerical).max())
    weights = np.arange(21.0)
    np.testing.assert_allclose(
        flow.value_and_vjp(LOG_K, weights)[1], np.tensordot(weights, flow.jacobian(LOG_K), 1)
    )


ISLAND = pr.Aquifer(pr.Grid(3, 1, 1, 1, 1, active=[[True, False, True]]), 1.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"boundaries": []}, "needs a fixed pressure"),
        ({"boundaries": pr.FixedFlux("west", 1)}, "needs a fixed pressure"),
        ({"medium": ISLAND, "boundaries": ENDS[0]}, r"none reaches the cell \(0, 2\)"),
        ({"boundaries": [ENDS[0], pr.FixedFlux("west", 1)]}, "'west' has two"),
        ({"boundaries": pr.FixedPressure("left", 1)}, "where must be one of"),
        ({"boundaries": pr.FixedPressure([(4, 0)], 1)}, r"\(4, 0\) is outside"),
        ({"boundaries": pr.FixedPressure("west", [1, 2])}, "each of 4 cells"),
        ({"boundaries": [pr.FixedPressure([(0, 0)], p) for p in (1, 2)]}, "two different"),
        ({"wells": WELLS, "boundaries": pr.FixedPressure([(2, 1)], 1)}, "'P' flows in a cell"),
        ({"data": {"x": [0.0], "y": [0.0]}}, "row 0 of data.*outside"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        pr.SteadyFlow(
            **{"medium": AQUIFER, "wells": [], "data": CELLS, "boundaries": ENDS} | change
        )


def test_leakage_crosses_the_upper_half_of_the_top_layer():
    grid = pr.Grid(1, 1, 3.0, 2.0, dz=[10.0, 10.0])
    aquifer = pr.Aquifer(grid, 1e-4, resistance=50.0, vertical_anisotropy=0.05)
    data = {"x": [1.0, 1.0], "y": [1.0, 1.0], "z": [5.0, 15.0]}
    flow = pr.SteadyFlow(aquifer, [], data, boundaries=pr.FixedFlux("bottom", 6.0))
    np.testing.assert_allclose(flow.simulate(np.log(2.0)), [-100, -200])
    np.testing.assert_allclose(flow.jacobian(np.log(2.0))[1].ravel(), [100, 50])


@pytest.mark.parametrize("quantity", ["head", "drawdown"])
def test_boundary_rates_count_what_passes_along_a_well(quantity):
    grid = pr.Grid(4, 3, 10.0, 12.0, dz=[2.0, 3.0])
    wells = [pr.Well("open", 14, 17, radius=0.1), pr.Well("pump", 33, 4, 7.0, 0.1)]
    flow = pr.SteadyFlow(
        pr.Aquifer(grid, 1e-4, 3.0),
        wells,
        {"well": ["open"]},
        boundaries=pr.FixedPressure([(0, 1, 1)], 5.0),
        quantity=quantity,
    )
    np.testing.assert_allclose(flow.boundary_rates(0.3, initial_head=1.0), [-7.0])
