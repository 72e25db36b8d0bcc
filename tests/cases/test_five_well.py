import pytest

import pymc_reservoir as pr
from tests.judging import LIMIT, assert_reference, errors, sample, slow


@pytest.mark.parametrize(
    ("variance", "draws", "objective"),
    [(0.25, 1500, 129.9), slow(1.0, 4000, 128.9)],
)
def test_auto_step_gives_the_reference_posterior(five_well, variance, draws, objective):
    case = five_well[variance]
    with case.model():
        idata = sample(pr.auto_step(), draws, tune=500)
    assert idata.posterior["log_k"].dims == ("chain", "draw", "y", "x")
    assert_reference(idata, case.reference, min_ess=600)
    assert abs(errors(idata.sample_stats["objective"], objective, 0.1)) < LIMIT
