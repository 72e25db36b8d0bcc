"""The adjoint of every property, on every kind of mesh, against central differences."""

from functools import cache

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_reservoir as pr
from tests.mesh.exact import EAST, NORTH, table

WELLS = [
    pr.Well("P", EAST + 3.1, NORTH + 4.2, [(0, 50.0), (0.2, 10.0)], 0.1, 1.0, 0.02, layers=[0]),
    pr.Well("Q", EAST + 21.4, NORTH + 9.3, 20.0, 0.08),
    pr.Well("H", EAST + 11.0, NORTH + 17.5, radius=0.1, pressure=8.0, layers=[0]),
    pr.Well("O", EAST + 3.9, NORTH + 4.5),
]
DATA = table(["P", "Q", "H", "O"], [0.003, 0.05, 0.5])


@cache
def simulator(kind):
    layers = {"dz": [2.0, 3.0]} if "layers" in kind else {}
    grid = pr.Grid.covering(WELLS, 6.0, 5.0, 5.0, **layers)
    grid = pr.Grid.column(5.0, **layers) if "column" in kind else grid
    sides = [pr.FixedPressure("east", 11.0), pr.FixedFlux("south", -5.0)] * ("bounded" in kind)
    medium = pr.Aquifer(grid, 1e-3, 10.0, resistance=80.0, anisotropy=0.6, anisotropy_angle=20)
    options = {"boundaries": sides, "mesh": pr.WellMesh(0.1, "bounded" in kind)}
    if "steady" in kind:
        return pr.SteadyFlow(medium, WELLS, {"well": ["P", "Q", "O"]}, **options)
    return pr.TransientFlow(medium, WELLS, DATA, **options)


def point(flow, rng, skin):
    typical = {
        "log_k": 1.0, "specific_storage": 1e-3, "anisotropy": 0.6, "vertical_anisotropy": 0.2,
        "resistance": 80.0, "initial_head": 10.0, "storage": 0.02, "offset": 0.3,
        "anisotropy_angle": 20.0, "outer_log_k": 1.5, "skin": 1.0, "quadratic_loss": 1e-4,
    }  # fmt: skip
    values = {n: typical[n] * rng.lognormal(0, 0.3, flow.shape_of(n)) for n in flow.properties}
    return values | {"skin": np.array(skin)}


def assert_gradient(flow, given, name, rng):
    size = 1.0 if name in ("skin", "log_k") else np.abs(given[name])
    direction = size * rng.normal(size=flow.shape_of(name))
    far_down, down, up, far_up = (
        flow.simulate(**given | {name: given[name] + h * direction})
        for h in (-2e-4, -1e-4, 1e-4, 2e-4)
    )
    expected = (8 * (up - down) - (far_up - far_down)) / 12e-4
    jacobian = flow.jacobian(wrt=name, **given).reshape(flow.n_data, -1)
    assert np.abs(expected).max() > 1e-4, name
    np.testing.assert_allclose(
        jacobian @ direction.ravel(),
        expected,
        atol=1e-6 * np.abs(expected).max(),
        rtol=0,
        err_msg=name,
    )
    # A single product takes the other path through the adjoint.
    weights = rng.normal(size=flow.n_data)
    gradient = flow.value_and_vjp(weights=weights, wrt=name, **given)[1].ravel()
    np.testing.assert_allclose(
        gradient, weights @ jacobian, atol=1e-8 * np.abs(gradient).max(), rtol=0, err_msg=name
    )


@pytest.mark.parametrize(
    "kind",
    [
        "column",
        "column layers",
        "column steady",
        "field",
        "bounded",
        "bounded steady",
        "field layers",
    ],
)
def test_every_property(kind):
    flow, rng = simulator(kind), np.random.default_rng(0)
    given = point(flow, rng, [2.0, -1.5, 0.7, 0.0])
    for name in flow.properties:
        if "steady" not in kind or name not in ("specific_storage", "storage"):
            assert_gradient(flow, given, name, rng)


@pytest.mark.parametrize("kind", ["column", "field"])
@pytest.mark.parametrize("skin", [0.0, 0.015, -2.2, -4.0, -8.0])
def test_skin_through_zero_and_far_below(kind, skin):
    flow = simulator(kind).replace(
        wells=[WELLS[0], WELLS[3]], data=DATA[DATA["well"].isin(["P", "O"])]
    )
    rng = np.random.default_rng(1)
    given = point(flow, rng, [skin, 0.0])
    for name in ("skin", "log_k" if kind == "column" or skin > -5 else "outer_log_k"):
        assert_gradient(flow, given, name, rng)


@pytest.mark.parametrize("kind", ["column layers", "field"])
def test_the_op_takes_values_by_layer_and_by_well(kind):
    flow, k, skin = simulator(kind), pt.dvector(), pt.dscalar()
    value = np.array([0.5, 1.2]) if "layers" in kind else np.array([0.8])
    predicted = flow(k if "layers" in kind else k[0], skin={"Q": skin})
    function = pytensor.function(
        [k, skin], [predicted, *pytensor.grad(predicted.sum(), [k, skin])], mode="NUMBA"
    )
    given = {"log_k": value if "layers" in kind else 0.8, "skin": {"Q": -1.0}}
    results = function(value, -1.0)
    np.testing.assert_allclose(results[0], flow.simulate(**given))
    by_cell = flow.value_and_vjp(weights=np.ones(flow.n_data), **given)[1]
    np.testing.assert_allclose(results[1], by_cell.reshape(len(value), -1).sum(axis=1))
    np.testing.assert_allclose(results[2], flow.jacobian(wrt="skin", **given)[:, 1].sum())


def test_impossible_values_give_nan():
    for flow in map(simulator, ("column", "field")):
        for bad in (
            {"log_k": 300.0},
            {"specific_storage": -1e-3},
            {"storage": 0.0},
            {"resistance": 0.0},
        ):
            assert np.isnan(flow.simulate(**{"log_k": 1.0} | bad)).all()
