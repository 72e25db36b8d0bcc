"""A plain grid keeps its predictions, and a field's coefficients keep their meaning."""

import numpy as np
import pytest

from tests.release import fields, flows
from tests.release.stored import stored

# Of an array's largest entry. It is far below the solver's own tolerance in time.
ROUNDING = 1e-9


def cases(file):
    found = {}
    for release, path in stored(file).items():
        with np.load(path) as archive:
            for key, value in archive.items():
                name, label = key.split(": ")
                found.setdefault((release, name), {})[label] = value
    return [pytest.param(key[1], arrays, id=" ".join(key)) for key, arrays in found.items()]


def assert_kept(now, released):
    for label, values in released.items():
        size = np.nanmax(np.abs(values), initial=0)
        assert np.shape(now[label]) == values.shape, label
        np.testing.assert_allclose(now[label], values, 0, ROUNDING * size + 1e-12, err_msg=label)


@pytest.mark.parametrize(("name", "released"), cases("flows.npz"))
def test_predictions_and_gradients_are_kept(name, released):
    assert_kept(flows.numbers(name), released)


@pytest.mark.parametrize(("name", "released"), cases("fields.npz"))
def test_coefficients_give_the_same_fields(name, released):
    now = fields.numbers(name)
    assert now.keys() == released.keys()
    assert_kept(now, released)
