"""The maximum or mean over a period, labelled by the period's end."""

import re
from functools import partial
from typing import Literal, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.axes import find_axes, observation_times, require_unique
from gridemos.cube.cf.bounds import fold_bounds
from gridemos.cube.cf.names import Labelled, find_member, find_time_names, read_labels
from gridemos.cube.cf.valid_range import mask_implausible
from gridemos.cube.indexing import take_blocks
from gridemos.cube.layout import Array
from gridemos.cube.remedies import by_xarray
from gridemos.cube.time.instants import (
    Duration,
    as_durations,
    as_instants,
    format_duration,
    parse_duration,
)
from gridemos.errors import Either, InputError, Option, warn

How = Literal["max", "mean"]

#: The length of the period is a scalar coordinate, because arithmetic drops attributes.
PERIOD = "period_length"

_CF_METHODS = {"max": "maximum", "mean": "mean"}
_HOUR = 3_600_000_000_000
_OVER_PERIOD = Either("over_period", Option("period"))


class _Timeline(NamedTuple):
    """The dimension that periods run along, and its leads or valid times in nanoseconds."""

    dim: str
    times: np.ndarray
    of_leads: bool


def over_period(
    obj: xr.DataArray,
    period: Duration,
    *,
    how: How = "max",
    every: Duration | None = None,
    offset: Duration = "0h",
    min_share: float = 1.0,
) -> xr.DataArray:
    """Reduce the values in (end − period, end] along leads, or else along valid time."""
    if how not in _CF_METHODS:
        raise InputError(_option("how"), f" is 'max' or 'mean', not {how!r}.")
    if not 0 < min_share <= 1:
        raise InputError(_option("min_share"), f" is above 0 and at most 1, not {min_share!r}.")
    if not isinstance(obj, xr.DataArray):
        raise InputError(_OVER_PERIOD, " takes one variable. Apply it to members, then calibrate.")
    length = _positive(period, "period")
    line = _timeline(obj)
    if line is None or line.times.size < 2:
        raise InputError(
            _OVER_PERIOD, f" needs several leads or times, but the cube is {dict(obj.sizes)}."
        )
    order = np.argsort(line.times)
    times = line.times[order] + _label_to_end(obj, line)[order]
    steps = _lead_steps(times) if line.of_leads else np.full(times.size, _commonest(np.diff(times)))
    _check_steps(obj, length, steps, how)

    data = mask_implausible(obj).variable.transpose(..., line.dim).data
    if (np.diff(order) != 1).any():
        sizes = data.chunks[-1:] if obj.chunks else None
        data = take_blocks(data, order, sizes, axis=obj.ndim - 1)
    if not line.of_leads:
        # One value a step, so that extra reports neither fill other gaps nor weigh more.
        times, first, count = np.unique(
            _round_up(times, int(steps[0])), return_index=True, return_counts=True
        )
        if count.max() > 1:
            spans = np.column_stack([first, first + count])
            data = reduce_spans(data, spans, np.ones(order.size), how=how, needed=1)
        steps = steps[: times.size]

    start = int(parse_duration(offset, option="offset", flag="period_offset").astype("i8"))
    if every is not None:
        spacing = _positive(every, "every")
    elif line.of_leads or find_member(obj) in obj.dims:
        spacing = length
    else:
        spacing = int(steps[0] if _HOUR % steps[0] or length % _HOUR else _HOUR)
    if not line.of_leads and not start:
        start = int(times[0] % steps[0])
    ends = np.arange(times[0] + (start - times[0]) % spacing, times[-1] + length, spacing)
    # A value stands for the step before it, so it counts only if that step is in the period.
    first = np.searchsorted(times - steps, ends - length)
    spans = np.column_stack([first, np.maximum(first, np.searchsorted(times, ends, "right"))])
    weights, needed = steps / length, min_share - 1e-9
    reachable = np.diff(np.r_[0, np.cumsum(weights)][spans])[:, 0] >= needed
    reachable &= (ends >= length) | (not line.of_leads)
    if not reachable.any():
        raise InputError(
            f"No period of {_text(length)} is complete along {line.dim!r}, which has "
            f"{times.size} steps of {_text(steps.min())} or more over {_text(np.ptp(times))}. "
            "Shorten the period, move its end with ",
            _option("offset", "="),
            ", or allow gaps with ",
            _option("min_share", "="),
            ".",
        )
    held = np.flatnonzero(reachable)
    if line.of_leads:
        keep = slice(held[0], held[-1] + 1)
    else:
        keep = slice(max(held[-1] + 1, np.searchsorted(ends, times[-1], "right")))
    values = reduce_spans(data, spans[keep], weights, how=how, needed=needed)
    return _label(obj, values, line, ends[keep], length, how)


def _option(name: str, suffix: str = "") -> Either:
    return Either(name + suffix, Option(f"period_{name}"))


def _positive(duration: Duration, option: str) -> int:
    flag = option if option == "period" else f"period_{option}"
    nanoseconds = int(parse_duration(duration, option=option, flag=flag).astype("i8"))
    if not nanoseconds:
        raise InputError(Either(option, Option(flag)), " must be longer than zero, such as '24h'.")
    return nanoseconds


def _text(nanoseconds: int) -> str:
    return format_duration(np.timedelta64(int(nanoseconds), "ns"))


def _timeline(obj: Labelled) -> _Timeline | None:
    names = find_time_names(obj)
    if names.valid and not names.issue and not names.lead:
        dim, instants, _ = observation_times(obj)
        if np.isnat(instants).any():
            raise InputError("Some times are missing (NaT). Drop those steps first.")
        require_unique(instants, f"along {dim!r}", dim)
        return _Timeline(dim, instants.astype("i8"), False) if dim else None
    axes = find_axes(obj)
    if axes.lead and not np.isnat(axes.leads).any():
        return _Timeline(axes.lead, axes.leads.astype("i8"), True)
    if axes.run and axes.timed:
        return _Timeline(axes.run, axes.valid_time[:, 0].astype("i8"), False)
    return None


def _time_coords(obj: xr.DataArray, dim: str) -> list[str]:
    """The lead, valid and issue coordinates that change along ``dim``, in that order."""
    names = find_time_names(obj)
    return [n for n in (names.lead, names.valid, names.issue) if n and dim in obj[n].dims]


def _label_to_end(obj: xr.DataArray, line: _Timeline) -> np.ndarray:
    """How long after its label each value's own interval ends, where bounds tell."""
    for name in _time_coords(obj, line.dim):
        coord = obj[name]
        bounds = coord.attrs.get("bounds", coord.encoding.get("bounds"))
        if coord.ndim == 1 and coord.dtype.kind not in "iuf" and f"{bounds}_1" in obj.coords:
            read = as_durations if coord.dtype.kind == "m" else lambda c: as_instants(c)[0]
            return (read(obj[f"{bounds}_1"]) - read(coord)).astype("i8")
    return np.zeros_like(line.times)


def _commonest(values: np.ndarray) -> int:
    unique, counts = np.unique(values, return_counts=True)
    return int(unique[counts.argmax()])


def _lead_steps(leads: np.ndarray) -> np.ndarray:
    """The step before each lead. Steps may lengthen for good; a lone long one is a gap."""
    gaps = np.diff(leads)
    if gaps.size > 1:
        gaps[-1] = gaps[-2:].min()
    steps = np.minimum.accumulate(gaps[::-1])[::-1]
    return np.r_[steps[0], steps]


def _round_up(times: np.ndarray, step: int) -> np.ndarray:
    """Times on regular steps. Hourly reports made at ten to the hour count for the full hour."""
    phase = _commonest(times % step) if step > _HOUR else 0
    return times + (phase - times) % step


def _check_steps(obj: xr.DataArray, length: int, steps: np.ndarray, how: str) -> None:
    step = int(steps.min())
    if length % step:
        raise InputError(
            f"The values are {_text(step)} apart, and a period of {_text(length)} is not a whole "
            "number of those steps. Choose a multiple."
        )
    earlier = _period_of(obj)
    if earlier and (earlier[0] != step or earlier[1] != _CF_METHODS[how]):
        raise InputError(
            f"The cube already holds the {_in_words(earlier)}, every {_text(step)}. Apply ",
            _OVER_PERIOD,
            " to the original values.",
        )
    if length == step and _CF_METHODS[how] not in _time_methods(obj):
        warn(
            f"The values are {_text(step)} apart, so each period holds only one of them. If each "
            f"is already the {_CF_METHODS[how]} over its period, state so with ",
            by_xarray(f".assign_attrs(cell_methods='time: {_CF_METHODS[how]}')"),
            ".",
        )


def _time_methods(obj: Labelled) -> list[str]:
    pattern = r"(?:time|step|forecast_period): *(\w+)"
    return re.findall(pattern, str(obj.attrs.get("cell_methods", "")))


def _shifted(coord: xr.Variable, line: _Timeline, times: np.ndarray) -> xr.Variable:
    """What a coordinate that keeps pace with the timeline reads at other times."""
    if isinstance(coord.dtype, pd.DatetimeTZDtype) or coord.dtype.kind == "U":
        coord = xr.Variable(coord.dims, as_instants(xr.DataArray(coord))[0], coord.attrs)
    coord = read_labels(coord).transpose(..., line.dim)
    first, last = (coord.values[..., [row]] for row in (0, -1))
    elapsed = times - line.times[0]
    if first.dtype.kind in "iuf":
        values = first + elapsed / (line.times[-1] - line.times[0]) * (last.astype("f8") - first)
        if first.dtype.kind != "f" and np.allclose(values, values.round(), rtol=0, atol=1e-6):
            values = values.round().astype("i8")
    elif first.dtype.kind in "mM":
        values = first + elapsed.astype("m8[ns]") * (first != last).any()
    else:
        values = first + pd.to_timedelta(elapsed).to_pytimedelta() * (first != last).any()
    attrs = {key: value for key, value in coord.attrs.items() if key != "bounds"}
    return xr.Variable(coord.dims, values, attrs)


def _label(
    obj: xr.DataArray, values: np.ndarray, line: _Timeline, ends: np.ndarray, length: int, how: str
) -> xr.DataArray:
    names, method = _time_coords(obj, line.dim), _CF_METHODS[how]
    labels = xr.Dataset(coords={name: _shifted(obj[name].variable, line, ends) for name in names})
    for name in names:
        if name != find_time_names(obj).issue:
            vertices = [_shifted(obj[name].variable, line, at) for at in (ends - length, ends)]
            labels.coords[f"{name}_bnds"] = xr.Variable.concat(vertices, "bnds")
            labels[name].attrs["bounds"] = f"{name}_bnds"
    attrs = {"long_name": "length of the period", "units": "hours", "method": method}
    labels.coords[PERIOD] = ((), length / _HOUR, attrs)
    stale = [name for name, coord in obj.coords.variables.items() if line.dim in coord.dims]
    stated = re.sub(r"time: *point", "", str(obj.attrs.get("cell_methods", "")))
    if _time_methods(obj)[-1:] != [method]:
        stated += f" time: {method}"
    result = xr.DataArray(
        values,
        dims=obj.transpose(..., line.dim).dims,
        coords=obj.drop_vars(stale).coords,
        name=obj.name,
        attrs=obj.attrs | {"cell_methods": stated.strip()},
    )
    return result.assign_coords(fold_bounds(labels).coords).transpose(*obj.dims)


def _period_of(obj: Labelled) -> tuple[int, str] | None:
    if PERIOD not in obj.coords:
        return None
    return int(as_durations(obj[PERIOD]).astype("i8").flat[0]), obj[PERIOD].attrs.get("method", "")


def _in_words(period: tuple[int, str]) -> str:
    return f"{period[1] or 'value'} over {_text(period[0])}"


def check_trained_period(coefficients: Labelled, forecast: Labelled) -> None:
    """Refuse coefficients that were trained on another period than the forecast's."""
    trained, given = _period_of(coefficients), _period_of(forecast)
    if trained != given:
        kinds = [
            f"the {_in_words(period)}" if period else "plain values" for period in (trained, given)
        ]
        raise InputError(
            f"The coefficients were trained on {kinds[0]} and the forecast holds {kinds[1]}. "
            "Apply ",
            Either(".emos.over_period(...)", Option("period")),
            " as it was for the fit.",
        )


def check_periods(observations: Labelled, like: Labelled) -> None:
    """Refuse to pair what ``over_period`` made with values for an instant or another period."""
    observed, forecast = _period_of(observations), _period_of(like)
    if observed == forecast:
        return
    if observed and forecast:
        raise InputError(
            f"The forecast is the {_in_words(forecast)} and the observations are the "
            f"{_in_words(observed)}. Use the same period and ",
            Either("how= in over_period", Option("period_how")),
            " for both.",
        )
    period = observed or forecast
    assert period is not None
    plain, side = (like, "forecast") if observed else (observations, "observations")
    how = "mean" if period[1] == "mean" else "max"
    message = (
        f"One side is the {_in_words(period)}, but ",
        _OVER_PERIOD,
        f" was not applied to the {side}. Apply ",
        Either(
            f".emos.over_period({_text(period[0])!r}, how={how!r})",
            (Option("period", _text(period[0])), " ", Option("period_how", how)),
        ),
        " there too.",
    )
    line = _timeline(plain)
    if line and line.times.size > 1 and _commonest(np.diff(np.sort(line.times))) < period[0]:
        raise InputError(message)
    if period[1] not in _time_methods(plain):
        warn(message, " Its values are taken to be such already, labelled by the period's end.")


def reduce_spans(
    data: Array, spans: np.ndarray, weights: np.ndarray, *, how: str, needed: float
) -> Array:
    """The maximum or weighted mean of ``data[..., start:stop]`` for each (start, stop), ascending.

    The result is NaN where the values present weigh less than ``needed``.
    """
    reduce = partial(_reduce, how=how, needed=needed)
    if not isinstance(data, da.Array):
        return reduce(data, spans, weights)
    # Each block gets its own copy of the rows that it shares with its neighbours.
    reach = max(*data.chunks[-1], (spans[:, 1] - spans[:, 0]).max())
    groups = np.split(spans, np.flatnonzero(np.diff(spans[:, 0] // reach)) + 1)
    rows = [np.arange(group[0, 0], max(group[-1, 1], group[0, 0] + 1)) for group in groups]
    index = np.concatenate(rows).clip(max=weights.size - 1)
    row_chunks, span_chunks = tuple(map(len, rows)), tuple(map(len, groups))
    local = np.concatenate([group - group[0, 0] for group in groups])
    axes = tuple(range(data.ndim))
    return da.blockwise(
        reduce, axes,
        take_blocks(data, index, (row_chunks,), axis=axes[-1]), axes,
        da.from_array(local, chunks=(span_chunks, 2)), (axes[-1], data.ndim),
        da.from_array(weights[index], chunks=(row_chunks,)), axes[-1:],
        adjust_chunks={axes[-1]: span_chunks},
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0,) * data.ndim, data.dtype),
        token="over-period",
    )  # fmt: skip


def _reduce(
    values: np.ndarray, spans: np.ndarray, weights: np.ndarray, *, how: str, needed: float
) -> np.ndarray:
    def over_spans(operation: np.ufunc, terms: np.ndarray) -> np.ndarray:
        # reduceat needs a row at every stop; what it gives between the spans is dropped.
        padded = np.concatenate([terms, terms[..., -1:]], axis=-1)
        return operation.reduceat(padded, spans.ravel(), axis=-1)[..., ::2]

    present = ~np.isnan(values)
    covered = over_spans(np.add, present * weights) * (spans[:, 1] > spans[:, 0])
    enough = (covered >= needed) & (covered > 0)
    if how == "max":
        reduced = over_spans(np.fmax, values)
    else:
        total = over_spans(np.add, np.where(present, values * weights, 0))
        reduced = total / np.where(enough, covered, 1)
    return np.where(enough, reduced, np.nan).astype(values.dtype)
