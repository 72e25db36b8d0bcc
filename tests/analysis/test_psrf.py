import numpy as np
import pytest

import pymc_reservoir as pr

RNG = np.random.default_rng(0)
CHAINS = RNG.normal(size=(4, 60, 3)) @ RNG.normal(size=(3, 3)) + RNG.normal(0, 0.3, (4, 1, 3))


def test_the_papers_formulas():
    within = np.mean([np.cov(chain.T) for chain in CHAINS], axis=0)
    between = 60 * np.cov(CHAINS.mean(axis=1).T)
    pooled = 59 / 60 * within + 1.25 * between / 60
    np.testing.assert_allclose(pr.psrf(CHAINS), np.sqrt(np.diag(pooled) / np.diag(within)))
    largest = np.linalg.eigvals(np.linalg.solve(within, between / 60)).real.max()
    assert pr.mpsrf(CHAINS) == pytest.approx(np.sqrt(59 / 60 + 1.25 * largest))

    curves = pr.psrf_curves(CHAINS, n_points=6)
    assert curves.loc[30, "mpsrf"] == pytest.approx(pr.mpsrf(CHAINS[:, :30]))
    assert (curves["max_psrf"] <= curves["mpsrf"]).all()


def test_dead_directions_are_ignored_and_stuck_chains_are_not():
    field = CHAINS @ np.hstack([RNG.normal(size=(3, 8)), np.zeros((3, 1))]) + 0.1
    assert pr.mpsrf(field) == pytest.approx(pr.mpsrf(CHAINS))
    assert pr.mpsrf(np.repeat(CHAINS[:, :1], 10, axis=1)) == np.inf
    with pytest.raises(ValueError, match="2 chains"):
        pr.psrf(CHAINS[:1])
