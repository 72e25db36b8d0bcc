"""The adjoint of each piece of physics against central differences, and its symbolic arguments."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_reservoir as pr
from tests.mesh.exact import EAST, NORTH, table
from tests.mesh.test_gradients import assert_gradient

pytestmark = pytest.mark.filterwarnings("ignore:the drawdown passes")

PUMP = pr.Well("P", EAST, NORTH, [(0, 20.0), (0.2, -8.0)], 0.1, 1.0, 0.02, quadratic_loss=1e-3)
GAUGE = pr.Well("O", EAST + 4.2, NORTH - 5.6)
SLOW = replace(GAUGE, radius=0.03, storage=0.003, skin=0.5, screen=(3.0, 3.7))
HELD = pr.Well("P", EAST, NORTH, radius=0.1, skin=1.0, pressure=[(0, 8.0), (0.03, 5.0)])
SLUG = replace(PUMP, rate={"a": 20.0}, slug={"b": 1.5, "c": -0.6})
FAULT = pr.Fault("F", [(EAST + 9, NORTH - 15), (EAST + 7, NORTH + 12)], 3.0)
RIVER = pr.River("R", [(EAST - 9, NORTH - 15), (EAST - 6, NORTH + 12)], 4.0)


def edges(*rest):
    lines = [("closed", 30.0, 20.0), *rest]
    return [pr.Edge(f"E{i}", d, a, kind, (EAST, NORTH)) for i, (kind, d, a) in enumerate(lines)]


# The wells, the aquifer's options, the simulator's, and the properties that are new in each.
CASES = {
    "instant": ([PUMP, GAUGE], {"specific_yield": 0.2}, {}, ["specific_yield"]),
    "gradual": (
        [PUMP, SLOW],
        {"specific_yield": 0.2, "drainage": [3.0, 90.0]},
        {},
        ["specific_yield", "drainage", "storage", "skin", "vertical_anisotropy"],
    ),
    "aquitard": (
        [PUMP, GAUGE],
        {"resistance": 40.0, "aquitard_storage": 0.02},
        {},
        ["aquitard_storage", "resistance", "quadratic_loss"],
    ),
    "matrix": (
        [PUMP, GAUGE],
        {"matrix": pr.Matrix(9.0, 0.1, "slab")},
        {},
        ["matrix_ratio", "matrix_delay", "specific_storage"],
    ),
    "slug": ([SLUG, GAUGE], {}, {}, ["slug", "storage", "skin"]),
    "layers": (
        [PUMP, GAUGE],
        {"matrix": pr.Matrix(9.0, 0.1)},
        {"boundaries": edges()},
        ["distance", "matrix_ratio", "matrix_delay"],
    ),
    "piezometer": ([PUMP, SLOW], {}, {}, ["storage", "skin", "vertical_anisotropy"]),
    "held": ([HELD, GAUGE], {}, {}, ["skin", "initial_head", "specific_storage"]),
    "rate": ([HELD], {}, {"quantity": "rate"}, ["skin", "initial_head", "offset"]),
    "edge": ([PUMP, GAUGE], {"anisotropy": 0.5}, {"boundaries": edges()}, ["distance"]),
    "corner": ([PUMP, GAUGE], {}, {"boundaries": edges(("fixed", 18.0, 110.0))}, ["distance"]),
    "channel": ([PUMP, GAUGE], {}, {"boundaries": edges(("closed", 18.0, 200.0))}, ["distance"]),
    "lines": (
        [PUMP, GAUGE],
        {},
        {"boundaries": [FAULT, RIVER]},
        ["fault_resistance", "conductance"],
    ),
}


@cache
def simulator(kind, case):
    wells, ground, options, _ = CASES[case]
    depth = {"dz": [4.0, 6.0]} if case == "layers" else {"thickness": 10.0}
    grid = pr.Grid.column(**depth) if kind == "column" else pr.Grid.covering(wells, 8, 6, **depth)
    data = table([well.name for well in wells], [0.002, 0.05, 0.5], wells[0].tests or None)
    medium = pr.Aquifer(grid, 1e-4, 10.0, **ground)
    return pr.TransientFlow(medium, wells, data, mesh=pr.WellMesh(0.1), **options)


@pytest.mark.parametrize(
    ("kind", "case"),
    [(k, c) for k in ("column", "field") for c in CASES if (k, c) != ("column", "lines")],
)
def test_the_adjoint(kind, case):
    flow, rng = simulator(kind, case), np.random.default_rng(0)
    given = {"log_k": rng.normal(1.0, 0.3, flow.grid.shape)}
    for name in CASES[case][3]:
        typical = 0.3 if name == "offset" else flow._parameters.defaults[name]
        given[name] = typical * rng.lognormal(0, 0.1, flow.shape_of(name))
    for name in given:
        assert_gradient(flow, given, name, rng)


FORMS = [
    ("column", "gradual", lambda a, b: {"specific_yield": a / 5, "drainage": [3 * a, 80 * b]}),
    ("column", "gradual", lambda a, b: {"drainage": (a, 50.0), "storage": {"O": b / 400}}),
    ("column", "aquitard", lambda a, b: {"aquitard_storage": a / 50, "quadratic_loss": b / 900}),
    ("column", "matrix", lambda a, b: {"matrix_ratio": 7 * a, "matrix_delay": b / 9}),
    (
        "column",
        "layers",
        lambda a, b: {"specific_storage": [a / 1e4, 1e-3], "matrix_ratio": [a, b]},
    ),
    ("column", "slug", lambda a, b: {"slug": {"P": a}, "storage": [b / 50, 0.0]}),
    ("column", "rate", lambda a, b: {"initial_head": 9 * a, "skin": {"P": b}}),
    ("column", "corner", lambda a, b: {"distance": {"E1": 20 * b, "E0": 25 * a}}),
    ("field", "channel", lambda a, b: {"distance": [25 * a, 20 * b]}),
    ("field", "lines", lambda a, b: {"fault_resistance": a, "conductance": {"R": b}}),
]


@pytest.mark.parametrize(("kind", "case", "arguments"), FORMS)
def test_variables_as_scalars_in_dicts_and_in_lists(kind, case, arguments):
    flow, pair, at = simulator(kind, case), pt.dscalars("a", "b"), np.array([1.2, 0.9])
    weights = np.random.default_rng(1).normal(size=flow.n_data)
    total = flow(1.0, **arguments(*pair)) @ weights
    value, *gradient = pytensor.function(
        pair, [total, *pytensor.grad(total, pair)], mode="FAST_COMPILE"
    )(*at)

    def numeric(point):
        return flow.simulate(1.0, **arguments(*point)) @ weights

    assert value == pytest.approx(numeric(at), rel=1e-10)
    differences = [(numeric(at + h) - numeric(at - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(gradient, differences, atol=1e-6 * np.abs(differences).max())
