import numpy as np
import pytensor.tensor as pt
import pytest

import pymc_reservoir as pr
from tests import targets
from tests.judging import assert_moments, sample


def mean_of(model):
    return model["d"].owner.op.dist_params(model["d"].owner)[0]


def test_a_learnt_bias_is_removed():
    known = targets.linear()
    step = pr.TwoStageMetropolis(problem=known.problem, first_stage={"d": mean_of(known.model) + 2})
    plain = sample(step, 200, 50, model=known.model).sample_stats
    step.correct_bias = True
    corrected = sample(step, 200, 50, model=known.model).sample_stats
    assert plain["accepted_second"].mean() < 0.7
    assert corrected["accepted_second"].mean() == 1
    np.testing.assert_allclose(corrected["n_solves"], 10 * corrected["accepted_first"])


def test_a_first_stage_that_fails_cuts_nothing_out():
    known = targets.nonlinear()
    cheap = pt.switch(known.model["m"][0] > 1, np.nan, mean_of(known.model))
    step = pr.TwoStageMetropolis(problem=known.problem, first_stage=cheap)
    assert_moments(sample(step, model=known.model).posterior["m"], *known.moments)


@pytest.mark.parametrize(
    ("stage", "message"), [(pt.zeros(7), r"shape \(7,\)"), (3, "coarsen"), ("grid", "'linear'")]
)
def test_an_unusable_first_stage_is_refused(stage, message):
    with pytest.raises(ValueError, match=message):
        pr.TwoStageMetropolis(problem=targets.linear().problem, first_stage=stage)
