import numpy as np
import pandas as pd
import pytest

import pymc_reservoir as pr

ACTIVE = np.array([[1, 1, 1], [1, 1, 0]], bool)
GRID = pr.Grid(3, 2, 10, 10, 5, active=ACTIVE)
WELL = pr.Well("P", 5, 5, 1.0, radius=0.1)


def build(wells=(WELL,), tolerance=1e-5, **columns):
    data = pd.DataFrame({"well": ["P", "P"], "time": [1.0, 2.0]} | columns, index=[7, 8])
    return pr.TransientFlow(pr.Aquifer(GRID, 1e-4), wells, data, tolerance=tolerance)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: build([WELL, pr.Well("Far", 31, 5)]), "'Far'.*outside the grid"),
        (lambda: build([WELL, pr.Well("Dry", 25, 15)]), "'Dry'.*inactive"),
        (lambda: build([WELL, WELL]), "'P' is repeated"),
        (lambda: build(well=["P", "Q"]), "row 8.*'Q' is unknown"),
        (lambda: build(time=[1, -2]), "row 8.*-2 is negative"),
        (lambda: build(time=[np.nan, 2]), "row 7.*time.*missing"),
        (lambda: build(time=[1, "soon"]), "row 8.*'soon'"),
        (lambda: build(time=pd.to_datetime(["2020-01-01"] * 2)), "elapsed time"),
        (lambda: build(pressure=[1, np.nan]), "row 8.*pressure.*NaN"),
        (lambda: build(tolerance=1e-17), "tolerance 1e-17 cannot be met"),
        (lambda: build([pr.Well("P", 5, 5, radius=2)]), "radius 2 of well 'P' is too large"),
        (lambda: pr.TransientFlow(pr.Aquifer(GRID, 1), [WELL], {"well": ["P"]}), "column 'time'"),
        (lambda: pr.Well("P", 0, 0, [(1, 5), (1, 0)]), "'P'.*must increase"),
        (lambda: pr.Well("P", 0, 0, [(-1, 5)]), "'P'.*negative start"),
        (lambda: pr.Well("P", 0, 0, [1, 5]), "'P'.*pairs"),
        (lambda: pr.Well("P", 0, 0, np.nan), "rate of well 'P'"),
        (lambda: pr.Well("P", 0, 0, skin=2), "'P' has a skin but no radius"),
        (lambda: pr.Aquifer(GRID, [[1, 1, 1], [0, 1, 1]]), r"specific_storage.*cell \(1, 0\)"),
        (lambda: pr.Reservoir(GRID, 20, 1, 1e-5, 100, "field"), "porosity is a fraction"),
        (lambda: pr.Reservoir(GRID, 0.2, 0, 1e-5, 100, "field"), "viscosity must be positive"),
        (lambda: pr.Reservoir(GRID, 0.2, 1, 1e-5, 100, "SI"), "units must be one of"),
        (lambda: build().simulate(np.zeros((3, 2))), "log_k.*transposed"),
        (lambda: build().simulate(np.zeros(6)), r"log_k has shape \(6,\)"),
        (lambda: build().simulate(0, porosity=0.2), "'porosity' is not a property of this Aquifer"),
        (lambda: build().simulate(0, skin=[1, 2]), "skin has shape"),
        (lambda: build().simulate(0, skin={"Q": 1}), "unknown well 'Q'"),
        (lambda: build().value_and_vjp(0, [1.0]), "weights must have shape"),
        (lambda: build()(np.zeros((3, 2))), "log_k.*transposed"),
        (lambda: build()(0.0, specific_storage=-1.0), "specific_storage must be positive"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
