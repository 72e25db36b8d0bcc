import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest

import pymc_reservoir as pr

FINE = pr.Grid(5, 4, [1, 3, 2, 1, 1], [2, 1, 1, 4], 2)
COARSE = pr.Grid(2, 2, 4, [2, 6], 2)
LOG_K = np.random.default_rng(0).normal(1, 1, FINE.shape)


@pytest.mark.parametrize(
    ("method", "power"), [("arithmetic", 1), ("harmonic", -1), ("geometric", 1e-7)]
)
def test_means_are_weighted_by_volume(method, power):
    mean = np.average(np.exp(power * LOG_K[1:, 2:]), weights=FINE.volumes[1:, 2:])
    assert pr.upscale(LOG_K, FINE, COARSE, method)[1, 1] == pytest.approx(np.log(mean) / power)


def test_flow_gives_the_means_along_and_across_layers():
    layers = np.tile(LOG_K[0], (4, 1))
    for direction, mean in (("x", "harmonic"), ("y", "arithmetic")):
        np.testing.assert_allclose(
            pr.upscale(layers, FINE, COARSE, "flow", direction),
            pr.upscale(layers, FINE, COARSE, mean),
        )


def test_a_resolved_chequerboard_gives_the_geometric_mean():
    board = np.kron([[0.0, 1], [1, 0]], np.ones((10, 10)))
    value = pr.upscale(board, pr.Grid(20, 20, 1, 1, 1), pr.Grid(1, 1, 20, 20, 1))
    assert value[0, 0] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("method", ["flow", "harmonic"])
def test_a_coarse_simulator_is_the_simulator_of_the_upscaled_fields(method):
    active = np.ones(FINE.shape, bool)
    active[2, 3] = False
    fine = pr.Grid(5, 4, FINE.dx, FINE.dy, 2, active=active)
    wells, data = [pr.Well("P", 6.5, 6, 1.0)], pd.DataFrame({"well": "P", "time": [0.01, 0.1]})
    sides = [pr.FixedPressure("west", [1, 2, 3, 4]), pr.FixedFlux("north", [1, 1, 0, 0, 2])]
    flow = pr.TransientFlow(pr.Aquifer(fine, 0.01), wells, data, boundaries=sides)
    symbolic = flow.coarsen(COARSE, method)(pt.as_tensor(LOG_K), specific_storage=0.02)

    storage = 0.02 * np.array([[1, 1], [1, 23 / 24]])
    sides = [pr.FixedPressure("west", [1, 3]), pr.FixedFlux("north", [2, 2])]
    coarse = pr.TransientFlow(pr.Aquifer(COARSE, storage), wells, data, boundaries=sides)
    expected = coarse.simulate(pr.upscale(np.where(active, LOG_K, np.nan), fine, COARSE, method))
    np.testing.assert_allclose(symbolic.eval(mode="FAST_COMPILE"), expected)


@pytest.mark.parametrize(
    ("coarse", "message"),
    [
        (pr.Grid(2, 1, [3, 5], 8, 2), "along x, its edge at 3"),
        (pr.Grid(1, 1, 8, 4, 2), "along y, it does not cover"),
        (pr.Grid(1, 1, 8, 8, 1), "thickness"),
    ],
)
def test_a_grid_that_does_not_fit_is_refused(coarse, message):
    with pytest.raises(ValueError, match=message):
        pr.upscale(LOG_K, FINE, coarse)
