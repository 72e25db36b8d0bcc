"""Pressures against time."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_reservoir.domain.observations import gauge_names
from pymc_reservoir.errors import SetupError, import_extra, require_choice
from pymc_reservoir.flow.records import bourdet_derivative
from pymc_reservoir.plots.canvas import axes, labels_of
from pymc_reservoir.solver.shifts import SAME_INSTANT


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
    since: float | None = None,
    smoothing: float = 0.2,
    ax: Any = None,
) -> Any:
    """Draw a well's drawdown and its Bourdet derivative, against time since time 0.

    That suits a test at one constant rate. For a build-up or a later step, `since` is the time at
    which the rate changed. The plot then runs from there to the next change, and shows the change
    from the last reading at or before `since`. Its derivative is by superposition time, so that
    radial flow is still level.

    `smoothing` is the least distance, in ln t, to the neighbours that a derivative uses. With None
    for `predicted` it draws the data alone. See :func:`pressure_match` for the others.
    """
    table, labels, ax = _table(flow, predicted, [well], test), labels_of(flow), axes(ax)
    if "test" in table and table["test"].nunique() > 1:
        raise SetupError(f"well {well!r} was read in several tests; choose one with test=")
    test = table["test"].iloc[0] if "test" in table else None
    table = table.groupby("time")[["measured", "median"]].mean()
    drawdown = table if flow.quantity == "drawdown" else flow.medium.initial_value - table
    times, pace = table.index.to_numpy(), np.ones(1)
    if since:
        drawdown, superposed = _flow_period(drawdown, [w.history(test) for w in flow.wells], since)
        times = drawdown.index.to_numpy()
        pace = bourdet_derivative(times, superposed, smoothing)
    for column, marker, name in (("measured", "o", "data"), ("median", "-", "model")):
        change = drawdown[column].to_numpy()
        if np.isfinite(change).any():
            change = change * np.sign(change[np.argmax(np.abs(change))])
            slope = bourdet_derivative(times, change, smoothing) / pace
            curves = {"change": change, "derivative": slope}
            for colour, (kind, curve) in zip(("C0", "C1"), curves.items(), strict=True):
                ax.plot(
                    times,
                    np.where(curve > 0, curve, np.nan),
                    marker,
                    color=colour,
                    markersize=4,
                    label=f"{kind}, {name}",
                )
    clock, by = ("time", "ln t") if not since else (f"time since {since:g}", "superposition time")
    ax.set(xscale="log", yscale="log", xlabel=f"{clock}, {labels.time}", title=well)
    ax.set_ylabel(f"change and its derivative by {by}, {labels.pressure}")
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


def _flow_period(
    drawdown: pd.DataFrame, histories: list[np.ndarray], since: float
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the change in one flow period by the time since it began, and superposition time."""
    starts = np.concatenate([history[:, 0] for history in histories])
    steps = np.concatenate([np.diff(history[:, 1], prepend=0) for history in histories])
    starts, steps, slack = starts[steps != 0], steps[steps != 0], SAME_INSTANT * abs(since)
    own = steps[np.abs(starts - since) <= slack].sum()
    if not own:
        raise SetupError(
            f"since must be a time at which the total rate changes, got {since}; the wells' rates "
            f"change at {np.unique(starts).tolist()}"
        )
    end, past = starts[starts > since + slack].min(initial=np.inf), starts <= since + slack
    before = drawdown[drawdown.index <= since + slack]
    during = drawdown[(drawdown.index > since + slack) & (drawdown.index <= end + slack)]
    if before.empty or during.empty:
        raise SetupError(
            f"the well needs a reading at or before since={since:g}, and some in the flow period "
            "that begins then"
        )
    times = during.index.to_numpy()
    superposed = np.log(times[:, None] - starts[past]) @ steps[past] / own
    return (during - before.iloc[-1]).set_axis(times - since), superposed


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
