from pathlib import Path

import matplotlib
import pytest

import pymc_reservoir as pr

matplotlib.use("Agg")
FIELD = Path(__file__).parents[2] / "shared" / "field"


@pytest.fixture(scope="session")
def field_data():
    if not FIELD.is_dir():
        pytest.skip("other people's data are not in the repository; expected ../shared/field")
    return FIELD


@pytest.fixture(scope="session")
def five_well():
    return {variance: pr.cases.FiveWell(variance) for variance in (0.25, 1.0)}
