"""Sampling results in ArviZ's netCDF layout."""

import json
import os
from typing import Any

import numpy as np

from pymc_reservoir.errors import SetupError, import_extra
from pymc_reservoir.files import FilePath, replacing


def write_netcdf(path: FilePath, idata: Any) -> None:
    """Store what a sampler returned, so that any supported version of ArviZ can open it.

    Parameters
    ----------
    path : path-like
    idata : DataTree or InferenceData
        Attributes that netCDF has no type for, such as None or a dict, are stored as JSON text.
    """
    import xarray as xr

    import_extra("h5netcdf", "io")
    if isinstance(idata, xr.DataTree):
        groups = {node.path: node.to_dataset(inherit=False) for node in idata.subtree}
    elif callable(getattr(idata, "groups", None)):
        groups = {"/": xr.Dataset(attrs=idata.attrs)}
        groups |= {name: idata[name] for name in idata.groups()}
    else:
        raise SetupError(f"idata must be a DataTree or InferenceData, got {type(idata).__name__}")
    for name, group in groups.items():
        groups[name] = copy = group.copy()
        holders: list[Any] = [copy, *copy.variables.values()]
        for holder in holders:
            holder.attrs = {key: _storable(value) for key, value in holder.attrs.items()}
        if nested := [variable for variable in copy.variables if "/" in str(variable)]:
            raise SetupError(f"netCDF takes '/' to begin a group; rename {nested} in {name}")
    with replacing(path, ".nc") as draft:
        xr.DataTree.from_dict(groups).to_netcdf(draft, engine="h5netcdf")


def read_netcdf(path: FilePath) -> Any:
    """Load stored results into memory and close the file.

    Returns
    -------
    DataTree or InferenceData
        Whichever the installed ArviZ, and so ``pm.sample``, uses.
    """
    import arviz as az

    import_extra("h5netcdf", "io")
    with open(path, "rb") as file:
        if file.read(4) != b"\x89HDF":
            raise SetupError(f"{path} is not a netCDF-4 file")
    if az.__version__.startswith("0."):
        with az.rc_context({"data.load": "eager"}):
            return az.from_netcdf(os.fspath(path))
    with az.from_netcdf(os.fspath(path), engine="h5netcdf") as idata:
        return idata.load()


def _storable(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, str | int | float | np.number):
        return value
    if isinstance(value, np.ndarray) and value.ndim <= 1 and value.dtype.kind in "iuf":
        return value
    if isinstance(value, list | tuple) and value:
        kinds = {type(item) for item in value}
        if kinds == {str} or kinds <= {int, float}:
            return value
    return json.dumps(value, default=lambda item: getattr(item, "tolist", item.__str__)())
