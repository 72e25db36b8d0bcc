"""The draws of a checkpoint that cannot go on."""

import numpy as np
import pytest

import pymc_reservoir as pr
from pymc_reservoir.runs.reading import read_checkpoint
from tests import targets
from tests.ensembles.test_checkpoints import FORMAT_1, QUIET, STORED, assert_same
from tests.ensembles.test_resuming import chains, small

RUNS = {
    "chains": lambda problem, **options: chains(pr.HybridMonteCarlo(problem=problem), 5, **options),
    "members": lambda problem, **options: pr.sample_rml(5, problem=problem, **QUIET, **options),
}


@pytest.mark.parametrize("kind", RUNS)
def test_draws_outlive_a_change_in_the_predictions(kind, tmp_path):
    whole = RUNS[kind](small(), checkpoint=tmp_path)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(pr.SetupError, match=r"another model.*read_checkpoint"):
        RUNS[kind](small(gain=2.1), checkpoint=tmp_path)
    for changed in (small(gain=2.1), small(data=((2.5, 1.0), (2.0, 1.5)))):
        with pytest.warns(UserWarning, match="not from this model's posterior"):
            assert_same(whole, read_checkpoint(tmp_path, model=changed.model))
    with pytest.raises(pr.SetupError, match="other priors"):
        read_checkpoint(tmp_path, model=small(mean=0.1).model)
    assert files == {path: path.read_bytes() for path in tmp_path.iterdir()}


@pytest.mark.filterwarnings("error:the checkpoint")
@pytest.mark.parametrize("name", STORED)
def test_format_1_is_read(name):
    result = read_checkpoint(FORMAT_1 / name, model=targets.nonlinear().model)
    (part,) = (np.load(path) for path in (FORMAT_1 / name).glob("[cm]*.npz"))
    stored = next(array for array in part.values() if array.shape == (3, 2))
    np.testing.assert_allclose(result.posterior["m"][0], [0.5, 0.8] + stored * [0.7, 0.5])


def test_uneven_chains_and_mistakes_are_named(tmp_path):
    whole = chains(pr.PriorMetropolis(problem=small()), 8, every=4, checkpoint=tmp_path)
    (tmp_path / "chain-0-0000000008.npz").unlink()
    with small().model:
        with pytest.warns(UserWarning, match="4 draws of each chain"):
            cut = read_checkpoint(tmp_path)
        np.testing.assert_array_equal(cut.posterior["m"], whole.posterior["m"][:, :4])
        second = read_checkpoint(tmp_path, chains=[1])
        np.testing.assert_array_equal(second.posterior["m"], whole.posterior["m"][1:])
        with pytest.raises(pr.SetupError, match=r"holds the chains \[0, 1\]"):
            read_checkpoint(tmp_path, chains=[2])
        with pytest.raises(pr.SetupError, match="not a checkpoint"):
            read_checkpoint(tmp_path / "absent")
        for path in tmp_path.glob("chain-*4.npz"):
            path.unlink()
        with pytest.raises(pr.SetupError, match="no finished draws"):
            read_checkpoint(tmp_path)
