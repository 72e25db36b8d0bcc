import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

import pymc_reservoir as pr
from tests.judging import assert_moments, sample


def two_stage(error, fails, **options):
    @wrap_py([pt.dvector], [pt.dvector])
    def cheap(m):
        if fails(m[0]):
            raise error("singular")
        return 1.7 * m + 0.4

    with pm.Model():
        m = pm.Normal("m", 1.0, 1.0, shape=1)
        pm.Normal("d", 2 * m, 2.0, observed=[6.0])
        options["compile_kwargs"] = {"mode": "FAST_COMPILE"}
        return pr.TwoStageMetropolis(first_stage=cheap(m), updates=3, **options)


@pytest.mark.parametrize(
    ("error", "fails", "correct_bias"),
    [
        (np.linalg.LinAlgError, lambda m: m > 2.2, False),
        # This one fails at the initial point too, and at the mode.
        (ZeroDivisionError, lambda m: 0.9 < m < 2.1, True),
    ],
)
def test_the_chain_stays_exact_where_the_first_stage_raises(error, fails, correct_bias):
    step = two_stage(error, fails, correct_bias=correct_bias)
    assert_moments(sample(step, 800, 100, model=step.problem.model).posterior["m"], 2.0, 0.5)


def test_a_first_stage_that_never_runs_is_refused():
    with pytest.raises(ValueError, match=r"first_stage failed .* LinAlgError"):
        two_stage(np.linalg.LinAlgError, lambda m: True)


def test_a_mistake_in_the_first_stage_is_not_hidden():
    with pytest.raises(KeyError):
        two_stage(KeyError, lambda m: m > 1.5)
