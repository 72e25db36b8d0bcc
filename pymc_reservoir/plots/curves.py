"""Pressures against time."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_reservoir.domain.observations import gauge_names
from pymc_reservoir.errors import SetupError, import_extra, require_choice
from pymc_reservoir.flow.records import bourdet_derivative
from pymc_reservoir.plots.canvas import axes, labels_of


def pressure_match(
    predicted: Any, flow: Any, *, wells: Any = None, test: Any = None, ax: Any = None
) -> Any:
    """Draw the data as points, and the predictions as their median with a 90% band.

    Parameters
    ----------
    predicted : array of shape (..., n_data)
        Such as a deterministic of the posterior, or posterior predictive draws.
    flow : TransientFlow
    wells : list of str, optional
    test : optional
        By default all wells and tests are shown.
    """
    table, labels, ax = _table(flow, predicted, wells, test), labels_of(flow), axes(ax)
    several = "test" in table and table["test"].nunique() > 1
    for key, rows in table.groupby(["test", "well"] if several else ["well"]):
        (line,) = ax.plot(rows["time"], rows["median"], linewidth=1, label=", ".join(map(str, key)))
        ax.fill_between(
            rows["time"], rows["low"], rows["high"], color=line.get_color(), alpha=0.25, linewidth=0
        )
        ax.plot(rows["time"], rows["measured"], "o", color=line.get_color(), markersize=3)
    ax.set(
        xscale="log", xlabel=f"time, {labels.time}", ylabel=f"{flow.quantity}, {labels.pressure}"
    )
    # Within a decade or so the minor ticks get labels, which as powers of ten would overlap.
    ax.xaxis.set_minor_formatter(import_extra("matplotlib.ticker", "plot").LogFormatter())
    ax.legend(fontsize=8)
    return ax


def log_log(
    predicted: Any,
    flow: Any,
    well: str,
    *,
    test: Any = None,
    smoothing: float = 0.2,
    ax: Any = None,
) -> Any:
    """Draw a well's drawdown and its Bourdet derivative, against time since time 0.

    That suits a test at one constant rate. `smoothing` is the least distance, in ln t, to the
    neighbours that a derivative uses. With None for `predicted` it draws the data alone. See
    :func:`pressure_match` for the others.
    """
    table, labels, ax = _table(flow, predicted, [well], test), labels_of(flow), axes(ax)
    if "test" in table and table["test"].nunique() > 1:
        raise SetupError(f"well {well!r} was read in several tests; choose one with test=")
    table = table.groupby("time")[["measured", "median"]].mean()
    drawdown = table if flow.quantity == "drawdown" else flow.medium.initial_value - table
    times = table.index.to_numpy()
    for column, marker, name in (("measured", "o", "data"), ("median", "-", "model")):
        change = drawdown[column].to_numpy()
        if np.isfinite(change).any():
            change = change * np.sign(change[np.argmax(np.abs(change))])
            curves = {"change": change, "derivative": bourdet_derivative(times, change, smoothing)}
            for colour, (kind, curve) in zip(("C0", "C1"), curves.items(), strict=True):
                ax.plot(
                    times,
                    np.where(curve > 0, curve, np.nan),
                    marker,
                    color=colour,
                    markersize=4,
                    label=f"{kind}, {name}",
                )
    ax.set(xscale="log", yscale="log", xlabel=f"time, {labels.time}", title=well)
    ax.set_ylabel(f"change and its derivative by ln t, {labels.pressure}")
    ax.legend(fontsize=8)
    return ax


def forecast_fan(forecast: Any, wells: Any = None, *, ax: Any = None) -> Any:
    """Draw the result of `forecast`: for each well its percentiles, shaded between them."""
    fan, ax, names = forecast["percentiles"], axes(ax), forecast["percentile"].to_numpy()
    if "time" not in fan.dims:
        raise SetupError("a steady forecast has no times to draw")
    present = forecast["well"].to_numpy().tolist()
    for well in present if wells is None else np.atleast_1d(wells).tolist():
        curves = fan.sel(well=require_choice("well", well, present)).sortby("time")
        (line,) = ax.plot(curves["time"], curves[len(names) // 2], label=well)
        for i in range(len(names) // 2):
            ax.fill_between(
                curves["time"],
                curves[i],
                curves[-1 - i],
                color=line.get_color(),
                alpha=0.25,
                linewidth=0,
            )
    attrs = forecast.attrs
    ax.set(xlabel=f"time, {attrs['time_unit']}", ylabel=f"{attrs['quantity']}, {attrs['unit']}")
    ax.legend(title="-".join(names), fontsize=8)
    return ax


def _table(flow: Any, predicted: Any, wells: Any, test: Any) -> pd.DataFrame:
    """Return the chosen rows after time 0, in order, with the percentiles of the predictions."""
    table = flow.data.assign(measured=flow.data.get(flow.quantity, np.nan), median=np.nan)
    table["well"] = gauge_names(table)
    if predicted is not None:
        if np.shape(predicted)[-1:] != (flow.n_data,):
            raise SetupError(
                f"predicted must have shape (..., {flow.n_data}), got {np.shape(predicted)}"
            )
        draws = np.reshape(np.asarray(predicted), (-1, flow.n_data))
        table["low"], table["median"], table["high"] = np.nanpercentile(draws, [5, 50, 95], axis=0)
    if wells is not None:
        table = table[table["well"].isin(np.atleast_1d(wells))]
    if test is not None:
        table = table[table["test"] == test]
    if table.empty:
        raise SetupError(f"the data have no rows for the wells {wells} and the test {test}")
    return table[table["time"] > 0].sort_values("time")
