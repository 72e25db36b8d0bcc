import pymc as pm
import pytest
import xarray as xr

import pymc_reservoir as pr


def test_results_come_back_and_the_file_is_free_to_replace(tmp_path):
    with pm.Model():
        grid, cov = pr.Grid(3, 2, 1.0, 2.0, 1.0), pr.Exponential(1.0, length_scale=2.0)
        log_k = pr.GaussianField("log_k", grid, mean=3.0, cov=cov)
        pm.Normal("core", log_k[0, 1], 0.1, observed=[2.5])
        results = pr.sample_laplace(draws=5, random_seed=1)
    results.posterior.attrs.update(note=None, exact=False, settings={"a": 1})
    path = tmp_path / "results.nc"
    pr.write_netcdf(path, results)
    loaded = pr.read_netcdf(path)
    pr.write_netcdf(path, loaded)
    path.rename(path := tmp_path / "moved.nc")
    for copy in (loaded, pr.read_netcdf(path)):
        assert type(copy) is type(results)
        xr.testing.assert_equal(copy.posterior["log_k"], results.posterior["log_k"])
        assert copy.posterior.attrs["settings"] == '{"a": 1}'
    assert results.posterior.attrs["note"] is None


def test_other_things_are_refused(tmp_path, saved):
    with pytest.raises(pr.SetupError, match="DataTree"):
        pr.write_netcdf(tmp_path / "a.nc", {"k": 1})
    with pytest.raises(pr.SetupError, match="not a netCDF"):
        pr.read_netcdf(saved("text"))
