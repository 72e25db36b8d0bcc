"""Published tests of real wells, fitted on a column from vague priors."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_reservoir as pr

QUICK = {"mode": "FAST_COMPILE"}
BAR_PER_KGF_CM2 = 0.980665


def pumping_test_mode(path, rate, thickness, noise, **guesses):
    data = pd.read_csv(path).assign(time=lambda d: d["time_s"] / 86400)
    wells = [pr.Well("pump", 0, 0, rate)]
    wells += [pr.Well(name, r, 0) for name, r in data.groupby("well")["r_m"].first().items()]
    aquifer = pr.Aquifer(pr.Grid.column(thickness), **guesses)
    flow = pr.TransientFlow(aquifer, wells, data, quantity="drawdown")
    with pm.Model():
        k = pm.LogNormal("k", np.log(20), 3)
        unknown = {name: pm.LogNormal(name, np.log(guess), 3) for name, guess in guesses.items()}
        pm.Normal("drawdown", flow(pm.math.log(k), **unknown), noise, observed=data["drawdown_m"])
        return pr.find_map(compile_kwargs=QUICK).point


def test_the_confined_aquifer_at_oude_korendijk(field_data):
    """Against the published fit of Theis's solution."""
    path = field_data / "pumping_tests" / "oude_korendijk.csv"
    point = pumping_test_mode(path, 788.0, 7.0, 0.05, specific_storage=1e-4)
    assert point["k"] == pytest.approx(66.086, rel=0.005)
    assert point["specific_storage"] == pytest.approx(2.541e-5, rel=0.02)


def test_the_leaky_aquifer_at_dalem(field_data):
    """Against the published fit of Hantush's solution."""
    path = field_data / "pumping_tests" / "dalem.csv"
    point = pumping_test_mode(path, 761.0, 37.0, 0.006, specific_storage=1e-4, resistance=100.0)
    assert point["k"] == pytest.approx(45.332, rel=0.005)
    assert point["specific_storage"] == pytest.approx(4.762e-5, rel=0.02)
    assert point["resistance"] == pytest.approx(331, rel=0.02)


def build_up_model(folder):
    """Bourdet's second example. Its files are in hours, kgf/cm² and rates at the surface."""
    setup = json.loads((folder / "setup.json").read_text())
    readings = pd.read_csv(folder / "readings.csv")
    data = readings.assign(
        time=readings["time"] / 24, pressure=readings["pressure"] * BAR_PER_KGF_CM2
    )
    (well,) = setup["wells"]
    rates = [(hours / 24, rate) for hours, rate in well["rates"]]
    reservoir = pr.Reservoir(
        pr.Grid.column(setup["thickness"]),
        porosity=setup["porosity"],
        viscosity=setup["viscosity"],
        compressibility=setup["compressibility"] / BAR_PER_KGF_CM2,
        initial_pressure=180.0,
        units="metric",
        formation_volume_factor=setup["formation_volume_factor"],
    )
    flow = pr.TransientFlow(reservoir, pr.Well("W", 0, 0, rates, well["radius"], storage=0.1), data)
    with pm.Model() as model:
        predicted = flow(
            pm.math.log(pm.LogNormal("k", np.log(50), 2)),
            skin=pm.Normal("skin", 0, 5),
            storage=pm.LogNormal("storage", np.log(0.05), 2),
            initial_pressure=pm.Normal("initial_pressure", 180, 20),
        )
        pm.Normal("pressure", predicted, pm.HalfNormal("noise", 1), observed=data["pressure"])
    return model


def test_a_build_up_with_storage_and_a_negative_skin(field_data):
    model = build_up_model(field_data / "tests" / "bourdet_1983_2")
    point = pr.find_map(model=model, compile_kwargs=QUICK).point
    assert point["k"] == pytest.approx(21.5, rel=0.015)
    assert point["skin"] == pytest.approx(-3.48, abs=0.05)
    assert point["storage"] * BAR_PER_KGF_CM2 == pytest.approx(0.1743, rel=0.02)
