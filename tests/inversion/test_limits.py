import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_reservoir as pr
from tests.mesh import exact

FAST = {"mode": "FAST_COMPILE"}


def stimulated_well(mesh):
    """Return a model of a skin of -3.5, for which a cell of 10 m has room only down to -3."""
    wells, times = [pr.Well("P", 105, 95, 100.0, 0.1, -3.5, 0.01)], np.geomspace(1e-3, 1e-2, 8)
    observed = exact.drawdown(wells, ["P"], times, 50.0, 5e-4).ravel()
    aquifer = pr.Aquifer(pr.Grid(21, 19, 10.0, 10.0, 5.0), specific_storage=1e-4)
    well, rows = pr.Well("P", 105, 95, 100.0, 0.1, storage=0.01), exact.table(["P"], times)
    flow = pr.TransientFlow(aquifer, well, rows, quantity="drawdown", mesh=mesh)
    with pm.Model() as model:
        predicted = flow(pm.Normal("log_k", np.log(10), 0.02), skin=pm.Normal("damage", 0, 3))
        pm.Normal("drawdown", predicted, 0.01, observed=observed)
    return model


@pytest.mark.parametrize("search", [pr.find_map, pr.find_modes])
def test_a_skin_at_the_limit_of_its_cell_is_named(search):
    with pytest.warns(UserWarning, match="limit of 'damage', just.*WellMesh") as caught:
        search(model=stimulated_well(None), compile_kwargs=FAST)
    assert not any("iterations" in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("error:find_map")
def test_the_advice_works():
    estimate = pr.find_map(model=stimulated_well(pr.WellMesh(0.03)), compile_kwargs=FAST)
    assert estimate.point["damage"] == pytest.approx(-3.5, abs=0.05)


def test_one_entry_of_a_transformed_vector_is_enough():
    with pm.Model():
        a, b = pm.Normal("a", 1, 2), pm.LogNormal("b", 0, 1, shape=3)
        mean = pt.switch(b[1] < 2, b + a * np.array([1, 0, 0]), np.nan)
        pm.Normal("d", mean, 0.1, observed=[1.0, 3.0, 0.5])
        with pytest.warns(UserWarning, match="limit of 'b', just"):
            assert not pr.find_map(start={"b": np.ones(3)}, compile_kwargs=FAST).converged


def test_more_iterations_are_asked_for_only_when_they_ran_out():
    with pm.Model():
        a = pm.Normal("a", 1, 2)
        pm.Normal("d", a + 5 * (a > 2), 0.1, observed=3.0)
        with pytest.warns(UserWarning, match="Raise max_iterations"):
            pr.find_map(max_iterations=1, compile_kwargs=FAST)
        with pytest.warns(UserWarning, match="No step improves"):
            pr.find_map(compile_kwargs=FAST)
