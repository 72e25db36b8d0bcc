"""Rows that are placed by x and y belong to one gauge only if they are at one place."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_reservoir as pr

PUMP = pr.Well("P", 5.0, 5.0, rate=1.0)
DATA = pd.DataFrame(
    {
        "well": [None, None, None, None, "P", "P"],
        "x": [15.0, 35.0, 15.0, 35.0, np.nan, 5.0],
        "y": 5.0,
        "time": [1.0, 1.0, 1.21, 1.21, 1.0, 1.21],
        "head": [-3.0, -1.0, -3.2, -1.2, -7.0, -7.2],
    }
)


@pytest.mark.parametrize("data", [DATA, DATA[:4].drop(columns="well")])
def test_thinning_keeps_places_apart(data):
    thinned = pr.thin_records(data, [PUMP]).sort_values("x")
    count = len(data) // 2
    np.testing.assert_allclose(thinned["head"], [-7.1, -3.1, -1.1][-count:])
    np.testing.assert_allclose(thinned["x"], [5, 15, 35][-count:])
    np.testing.assert_allclose(thinned["time"], 1.1)


def test_depths_are_places_too():
    data = DATA[:4].assign(x=15.0, z=[1.0, 8.0, 1.0, 8.0])
    np.testing.assert_allclose(pr.thin_records(data, [PUMP])["head"], [-3.1, -1.1])


def test_errors_are_correlated_within_a_place_only():
    expected = np.eye(6)
    expected[[0, 2, 1, 3, 4, 5], [2, 0, 3, 1, 5, 4]] = np.exp(-0.21)
    np.testing.assert_allclose(pr.error_correlation(DATA, 1.0), expected)


def test_a_row_with_no_place_is_refused():
    with pytest.raises(pr.SetupError, match="row 0 of data: well"):
        pr.thin_records(DATA.drop(columns="x"), [PUMP])
    with pytest.raises(pr.SetupError, match="row 0 of data: x"):
        pr.error_correlation(DATA.assign(x=np.nan), 1.0)


def test_each_place_is_drawn():
    flow = pr.TransientFlow(pr.Aquifer(pr.Grid(4, 1, 10, 10, 2), 1e-3), PUMP, DATA)
    ax = pr.plots.pressure_match(flow.simulate(0.0), flow)
    assert [text.get_text() for text in ax.get_legend().texts] == [
        "(15.0, 5.0)",
        "(35.0, 5.0)",
        "P",
    ]
    plt.close("all")
