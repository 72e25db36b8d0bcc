"""Forecasts: a new schedule or new wells, run over the posterior."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from rich.progress import track

from pymc_reservoir.bridge.arguments import arguments_in
from pymc_reservoir.domain.wells import Well, checked_wells
from pymc_reservoir.errors import SetupError
from pymc_reservoir.flow.simulator import Simulator
from pymc_reservoir.flow.transient import TransientSimulator
from pymc_reservoir.mesh.parameters import WELL_PROPERTIES
from pymc_reservoir.mesh.site import has_no_reading
from pymc_reservoir.runs.workers import Workers


def forecast(
    idata: Any,
    flow: Simulator,
    times: Any = None,
    wells: Iterable[Well] | None = None,
    *,
    test: Any = None,
    quantity: str | None = None,
    percentiles: Sequence[float] = (10, 50, 90),
    cores: int | None = 1,
    executor: Any = None,
    progressbar: bool = True,
    model: Any = None,
    **inputs: Any,
) -> xr.Dataset:
    """Predict at every well and time, for each posterior draw, without measurement noise.

    Parameters
    ----------
    idata : result of ``pm.sample`` or of any of our samplers
    flow : TransientFlow or SteadyFlow
        The simulator of the model.
    times : array
        Since time 0, when the pressure is the initial one. Not for steady flow.
    wells : list of Well, optional
        All the wells of the forecast, with their whole rate histories. By default those of `flow`.
        A well keeps what was learnt of it, but a slug of another size is taken as it is given.
    test : optional
        Which rates to use, if the wells have them by test.
    quantity : str, optional
        What to predict, by default as `flow` does. A ``"rate"`` is of the held wells alone. The
        offsets of the gauges do not carry over to another quantity.
    percentiles : list of float
        P10 is the low value: 10% of the draws lie below it. Reserves reports often mean the
        opposite.
    cores, executor, progressbar
        As for the ensembles, but by default in this process.
    model : pymc.Model, optional
        By default the one in context, if any.
    **inputs
        ``log_k`` and other properties, each a constant, the name of a variable in `idata`, a
        DataArray with dims chain and draw, or a dict of those by well. By default they are as in
        the model's call of `flow`, and may then be any expressions. With no model they are the
        variables with which `flow` was called, or else those of the same names.

    Returns
    -------
    Dataset
        The variable named as the quantity has dims (chain, draw, well, time), and
        ``percentiles`` has (percentile, well, time). Steady flow has no time.
    """
    wells = flow.wells if wells is None else checked_wells(wells)
    quantity = quantity or flow.quantity
    shown = [well for well in wells if quantity != "rate" or well.pressure is not None]
    if quantity == "rate" and not shown:
        raise SetupError("there is no rate to forecast, because no well is held at a pressure")
    coords: dict[str, Any] = {"well": [well.name for well in shown]}
    if isinstance(flow, TransientSimulator) == (times is None):
        raise SetupError("give times for a transient forecast, and none for a steady one")
    if times is not None:
        coords["time"] = np.atleast_1d(times)
    rows = pd.MultiIndex.from_product(coords.values(), names=list(coords)).to_frame(index=False)
    unread = [well.name for well in shown if flow.mesh is not None and has_no_reading(well)]
    if unread and len(unread) == len(wells):
        raise SetupError(
            f"there is nothing to forecast: the flowing wells {unread} have no radius, and so no "
            "pressure. Give them one, or add a well that observes"
        )
    if unread:
        warnings.warn(
            f"the flowing wells {unread} have no radius, and so no pressure", stacklevel=2
        )
    read = ~rows["well"].isin(unread).to_numpy()
    data = rows[read] if test is None else rows[read].assign(test=test)
    future = flow.replace(wells=wells, data=data, quantity=quantity)

    posterior = idata.posterior
    sizes = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    count = len(sizes["chain"]) * len(sizes["draw"])
    draws = {}
    in_graph = arguments_in(
        pm.Model.get_context(False) if model is None else model, flow, posterior, inputs
    )
    sources = _sources(flow, posterior, inputs) if in_graph is None else in_graph | inputs
    for name, source in sources.items():
        draws[name] = _resolved(name, source, posterior, count)
        if name in WELL_PROPERTIES:
            # A dict or a constant that the caller gives is meant for the new wells.
            own = name in inputs and not isinstance(source, str | xr.DataArray)
            draws[name] = draws[name] if own else _by_well(name, draws[name], flow, future)
            if not own and not draws[name]:
                del draws[name]
    values = np.full((count, len(rows)), np.nan)
    with Workers(_Run(future, draws), executor, cores) as workers:
        for number, row in track(
            workers.map(range(count)), "forecast", count, disable=not progressbar
        ):
            values[number, read] = row
    if failed := int(np.isnan(values[:, read]).any(axis=1).sum()):
        warnings.warn(f"{failed} draws could not be run; the percentiles omit them", stacklevel=2)
    spread = np.full((len(percentiles), len(rows)), np.nan)
    spread[:, read] = np.nanpercentile(values[:, read], percentiles, axis=0)

    coords = sizes | coords
    values = values.reshape([len(labels) for labels in coords.values()])
    labels = flow.medium.labels
    return xr.Dataset(
        {
            quantity: (list(coords), values),
            "percentiles": (
                ["percentile", *list(coords)[2:]],
                spread.reshape(-1, *values.shape[2:]),
            ),
        },
        coords | {"percentile": [f"P{p:g}" for p in percentiles]},
        {"quantity": quantity, "unit": labels.unit_of(quantity), "time_unit": labels.time},
    )


@dataclass(frozen=True, eq=False)
class _Run:
    flow: Simulator
    draws: dict[str, Any]

    def __call__(self, number: int) -> np.ndarray:
        def pick(value: Any) -> Any:
            return (
                {k: v[number] for k, v in value.items()}
                if isinstance(value, dict)
                else value[number]
            )

        return self.flow.simulate(**{name: pick(value) for name, value in self.draws.items()})


def _sources(flow: Any, posterior: Any, inputs: Mapping[str, Any]) -> dict[str, Any]:
    """Return where each input comes from, by the one call of `flow` that fits the draws."""
    calls = [{**call, **inputs} for call in getattr(flow, "calls", ())]
    if not calls:
        named = {name: name for name in flow.properties if name in posterior or name == "log_k"}
        if not inputs:
            warnings.warn(
                f"this simulator was not called in a model, so the forecast takes {list(named)} "
                "from the draws by name, and nothing else. Pass the inputs to say otherwise",
                stacklevel=3,
            )
        return named | dict(inputs)
    fitting = [call for call in calls if set(_names(call)) <= set(posterior.data_vars)] or calls[
        -1:
    ]
    distinct = {
        tuple((name, _token(call[name])) for name in sorted(call)): call for call in fitting
    }
    if len(distinct) > 1:
        raise SetupError(
            "this simulator was called in several ways that fit the draws, with "
            f"{[list(call) for call in distinct.values()]}. Pass each input that differs, or give "
            "each model its own flow.replace()"
        )
    return fitting[0]


def _token(source: Any) -> Any:
    """Return something hashable that is equal for equal sources."""
    if isinstance(source, Mapping):
        return tuple((key, _token(entry)) for key, entry in source.items())
    if isinstance(source, list):
        return tuple(map(_token, source))
    return (
        source if source is None or isinstance(source, str) else np.asarray(source, float).tobytes()
    )


def _names(source: Any) -> list[str]:
    if isinstance(source, Mapping | list):
        entries = source.values() if isinstance(source, Mapping) else source
        return [name for entry in entries for name in _names(entry)]
    return [source] if isinstance(source, str) else []


def _resolved(name: str, source: Any, posterior: Any, count: int) -> Any:
    """Return an input with a leading axis over all draws."""
    if isinstance(source, Mapping):
        return {key: _resolved(name, entry, posterior, count) for key, entry in source.items()}
    if isinstance(source, list):
        return np.stack([_resolved(name, entry, posterior, count) for entry in source], axis=1)
    if source is None or (isinstance(source, str) and source not in posterior):
        raise SetupError(
            f"the draws have no variable for {name!r}. Wrap it in pm.Deterministic before "
            f"sampling, or pass {name}= with a variable's name or its draws"
        )
    source = posterior[source] if isinstance(source, str) else source
    if isinstance(source, xr.DataArray) and "draw" in source.dims:
        values = source.transpose("chain", "draw", ...).to_numpy()
        return values.reshape(count, *values.shape[2:])
    return np.broadcast_to(source, (count, *np.shape(source)))


def _by_well(name: str, draws: Any, old: Simulator, new: Simulator) -> Any:
    """Keep what was learnt of each well with that well. A new well has its own settings."""
    if not isinstance(draws, dict):
        columns = np.broadcast_to(draws.T, (len(old.wells), len(draws)))
        draws = {well.name: column for well, column in zip(old.wells, columns, strict=True)}
    kept = set(old.wells_with(name)) & set(new.wells_with(name))
    if name == "offset" and new.quantity != old.quantity:
        return {}
    if name == "slug":
        # A slug is an event, and the draws are of the one that was made.
        before, after = ({(w.name, w.first_slug) for w in flow.wells} for flow in (old, new))
        kept &= {well for well, _ in before & after}
    return {well: column for well, column in draws.items() if well in kept}
