import multiprocessing
import os
import shutil
import signal
import time
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_reservoir as pr
from pymc_reservoir.ensembles import ensemble
from pymc_reservoir.runs.workers import Workers
from tests import targets
from tests.ensembles.test_ensembles import linear_field
from tests.judging import assert_moments
from tests.steps.test_statistics import STEPS

QUIET = {"cores": 1, "progressbar": False, "random_seed": 1}
FORMAT_1 = Path(__file__).parents[1] / "data" / "checkpoint_format_1"


def chains(step, draws=20, **options):
    return pr.sample_chains(step, draws, **{"tune": 40, "chains": 2} | QUIET | options)


def assert_same(first, second):
    for group in ("posterior", "sample_stats"):
        for name, values in first[group].data_vars.items():
            np.testing.assert_array_equal(values, second[group][name], err_msg=name)


def test_chains_sample_the_posterior():
    known = targets.nonlinear()
    result = chains(pr.auto_step(problem=known.problem), 1000, tune=300, cores=2)
    assert_moments(result.posterior["m"], *known.moments)
    assert result.sample_stats["acceptance_rate"].mean() > 0.7


@pytest.mark.parametrize("name", STEPS)
def test_every_step_resumes_to_the_same_draws(name, tmp_path):
    make = partial(STEPS[name], problem=targets.nonlinear().problem)
    whole = chains(make())
    chains(make(), checkpoint=tmp_path, every=9)
    # One chain is lost in its tuning, and the other after it.
    for lost in ("chain-0-0000000027", "chain-1-0000000045"):
        (tmp_path / f"{lost}.npz").unlink()
    assert_same(whole, chains(make(), checkpoint=tmp_path, every=9, random_seed=None))


def _slowly(sample, folder):
    ensemble.SECONDS_BETWEEN_SAVES = 0
    sample(checkpoint=folder)


@pytest.mark.parametrize("kind", ["chains", "ensemble"])
def test_a_killed_run_resumes_to_the_same_draws(kind, tmp_path):
    problem = targets.nonlinear().problem
    sample = partial(pr.sample_rml, 400, problem=problem, **QUIET)
    if kind == "chains":
        sample = partial(chains, pr.auto_step(problem=problem), 400, every=3)
    whole = sample()
    process = multiprocessing.get_context("fork").Process(target=_slowly, args=(sample, tmp_path))
    process.start()
    enough = np.random.default_rng().integers(3, 60)
    while process.is_alive() and len(list(tmp_path.glob("*.npz"))) < enough:
        time.sleep(0.001)
    process.kill()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    assert_same(whole, sample(checkpoint=tmp_path))


def test_damaged_parts_are_made_again_and_other_runs_are_refused(tmp_path):
    with pm.Model():
        data = pm.Data("data", [1.0, 2.0])
        pm.Normal("d", pm.Normal("m", 1, shape=2), 1, observed=data)
        sample = partial(
            pr.sample_rml, 5, checkpoint=tmp_path, compile_kwargs={"mode": "FAST_COMPILE"}, **QUIET
        )
        whole, (part,) = sample(), tmp_path.glob("members-*")
        part.write_bytes(part.read_bytes()[:-200])
        with pytest.warns(UserWarning, match="damaged"):
            assert_same(whole, sample())
        for change, message in (
            ({"random_seed": 2}, "random_seed"),
            ({"tolerance": 0.1}, "tolerance="),
        ):
            with pytest.raises(ValueError, match=message):
                sample(**change)
        pm.set_data({"data": [2.0, 1.0]})
        with pytest.raises(ValueError, match="other data"):
            sample()
    with pytest.raises(ValueError, match="another model"):
        sample(problem=targets.linear().problem)


STORED = {
    "rml": lambda problem, draws, **options: pr.sample_rml(draws, problem=problem, **options),
    **{
        kind.__name__: lambda problem, draws, kind=kind, **options: chains(
            kind(problem=problem), draws, chains=1, **options
        )
        for kind in (pr.Horowitz, pr.ManifoldHMC, pr.SensitivityMetropolis, pr.TwoStageMetropolis)
    },
}


@pytest.mark.parametrize("name", STORED)
def test_format_1_still_opens_and_goes_on(name, tmp_path):
    """Each stored run has 3 draws. Never write these files again."""
    folder = shutil.copytree(FORMAT_1 / name, tmp_path / name)
    result = STORED[name](targets.nonlinear().problem, 6, checkpoint=folder, **QUIET)
    (part,) = (np.load(path) for path in (FORMAT_1 / name).glob("[cm]*.npz"))
    stored = next(array for array in part.values() if array.shape == (3, 2))
    np.testing.assert_allclose(
        result.posterior["m"][0, :3], [0.5, 0.8] + stored * [0.7, 0.5], rtol=1e-7
    )
    assert np.isfinite(result.posterior["m"][0, 3:]).all()


def test_fields_can_be_left_out_and_rebuilt():
    problem = linear_field().problem
    sample = partial(pr.sample_laplace, 5, problem=problem, **QUIET)
    small = sample(var_names=["f_coefficients"])
    assert list(small.posterior.data_vars) == ["f_coefficients"]
    rebuilt = pm.compute_deterministics(
        small.posterior.isel(draw=[1, 3]), model=problem.model, progressbar=False
    )
    np.testing.assert_allclose(rebuilt["f"], sample().posterior["f"][:, [1, 3]])


@pytest.mark.skipif(pm.__version__ < "6", reason="the test extra has no Zarr 2, which PyMC 5 needs")
def test_draws_stream_to_zarr(tmp_path):
    from pymc.backends.zarr import ZarrTrace

    from tests.judging import sample

    problem = linear_field().problem
    step = pr.auto_step(problem=problem)
    streamed = sample(step, 20, 20, model=problem.model, trace=ZarrTrace(str(tmp_path / "draws")))
    np.testing.assert_array_equal(
        streamed.posterior["f"], sample(step, 20, 20, model=problem.model).posterior["f"]
    )


@pytest.mark.slow
def test_dask_sends_the_task_once_and_survives_a_killed_worker(tmp_path):
    from distributed import Client, LocalCluster

    class Noted:
        def __init__(self):
            self.folder = tmp_path

        def __setstate__(self, state):
            vars(self).update(state)
            with open(self.folder / f"arrived-{os.getpid()}", "a") as file:
                file.write("x")

        def __call__(self, number):
            if number == 25 and not (self.folder / "killed").exists():
                (self.folder / "killed").touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return number**2

    problem = linear_field().problem
    step, rml = pr.auto_step(problem=problem), partial(pr.sample_rml, 300, problem=problem, **QUIET)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        with Workers(Noted(), client) as workers:
            assert dict(workers.map(range(60))) == {number: number**2 for number in range(60)}
        assert {path.read_text() for path in tmp_path.glob("arrived-*")} == {"x"}
        assert_same(chains(step), chains(step, executor=client, every=25))

        client.wait_for_workers(2)
        victim, map_items = next(iter(client.run(os.getpid).values())), Workers.map

        def killing(self, items):
            for count, result in enumerate(map_items(self, items)):
                if count == 40:
                    os.kill(victim, signal.SIGKILL)
                yield result

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Workers, "map", killing)
            survived = rml(executor=client)
    assert_same(rml(), survived)
