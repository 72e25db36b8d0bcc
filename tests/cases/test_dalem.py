import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_reservoir as pr


def test_the_leaky_aquifer_at_dalem(field_data):
    """The published fit of Hantush's solution has K = 45.332 m/day and a resistance of 331 days."""
    data = pd.read_csv(field_data / "pumping_tests" / "dalem.csv").assign(
        time=lambda d: d["time_s"] / 86400
    )
    wells = [pr.Well("pump", 0, 0, 761.0)]
    wells += [pr.Well(name, r, 0) for name, r in data.groupby("well")["r_m"].first().items()]
    aquifer = pr.Aquifer(pr.Grid.around(wells, 6, 6000, 37), 1e-4, resistance=100)
    flow = pr.TransientFlow(aquifer, wells, data, quantity="drawdown")
    with pm.Model():
        k, storage, resistance = (
            pm.LogNormal(name, np.log(x), 3) for name, x in {"k": 20, "s": 1e-4, "c": 100}.items()
        )
        predicted = flow(pm.math.log(k), specific_storage=storage, resistance=resistance)
        pm.Normal("drawdown", predicted, 0.006, observed=data["drawdown_m"])
        point = pr.find_map(compile_kwargs={"mode": "FAST_COMPILE"}).point
    assert point["k"] == pytest.approx(45.332, rel=0.05)
    assert point["c"] == pytest.approx(331, rel=0.2)
