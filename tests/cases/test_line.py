import numpy as np
import pytest

import pymc_reservoir as pr
from tests.judging import assert_reference, rhat, sample


def test_the_published_pressures_are_reproduced():
    case = pr.cases.Line()
    fields = case.published_fields
    pressure = case.flow.simulate(fields["true_log_k"] + 0.70, porosity=fields["true_porosity"])
    assert np.abs(pressure - case.true_pressure).max() < 2.5


@pytest.mark.slow
def test_mode_and_posterior():
    case = pr.cases.Line()
    with case.model():
        estimate, step = pr.find_map(), pr.auto_step()
        idata = sample(step, 4000, cores=2)
    assert estimate.objective == pytest.approx(25.9484, abs=2e-3)
    assert idata.sample_stats["on_manifold"].all()
    assert_reference(idata, case.reference, min_ess=1000)
    assert max(rhat(idata.posterior[name]).max() for name in ("log_k", "porosity")) < 1.01
