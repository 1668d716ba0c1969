"""Change the periods that values stand for: ``over_period`` and ``deaccumulate``."""

import dataclasses
from functools import partial
from typing import Literal, cast

import dask.array as da
import numpy as np
import xarray as xr

from gridemos.cube.axes import MOMENT_PAIR, needs_members
from gridemos.cube.cf.metadata import Quantity, quantity_of
from gridemos.cube.cf.names import find_member
from gridemos.cube.cf.quantities import Kind
from gridemos.cube.cf.units import conversion, is_rate, measure
from gridemos.cube.cf.valid_range import mask_implausible
from gridemos.cube.layout import Array
from gridemos.cube.remedies import DEACCUMULATE, OVER_PERIOD, SET_UNITS, by_set_axes, by_xarray
from gridemos.cube.space.station_matching import few
from gridemos.cube.time.instants import (
    Duration,
    parse_duration,
)
from gridemos.cube.time.periods import HOUR, PERIOD, Period, in_words, period_of
from gridemos.cube.time.ranges import (
    Terms,
    covering_terms,
    gather_terms,
    reduce_spans,
    signed_terms,
)
from gridemos.cube.time.running_totals import adds_up, warn_if_running
from gridemos.cube.time.series import (
    Series,
    Timeline,
    bounds_agree,
    commonest,
    label_periods,
    series_of,
    timeline_of,
)
from gridemos.errors import Either, InputError, Message, Option, warn

How = Literal["max", "min", "mean", "sum"]

_CF_METHODS = {"max": "maximum", "min": "minimum", "mean": "mean", "sum": "sum"}
# How far packing can make a total fall: this share of itself, plus this much in its kind of unit.
# GRIB packs a whole field to one precision, so the error does not shrink with the local total.
_PACKING_SHARE = 1e-3
_PACKING_ERRORS = {"mm": 0.1, "J m-2": 1e4, "s": 60.0}


class _Default(str):
    """A default that can be told from the same word given by the user."""


DEFAULT_HOW = cast(How, _Default("max"))


def over_period(
    obj: xr.DataArray,
    period: Duration,
    *,
    how: How = DEFAULT_HOW,
    every: Duration | None = None,
    offset: Duration = "0h",
    min_share: float = 1.0,
) -> xr.DataArray:
    """Reduce the values in (end − period, end] along leads, or else along valid time."""
    chosen = how is not DEFAULT_HOW
    if how not in _CF_METHODS:
        raise InputError(_option("how"), f" is 'max', 'min', 'mean' or 'sum', not {how!r}.")
    if not 0 < min_share <= 1:
        raise InputError(_option("min_share"), f" is above 0 and at most 1, not {min_share!r}.")
    if not isinstance(obj, xr.DataArray):
        raise InputError(OVER_PERIOD, " takes one variable. Apply it to members, then calibrate.")
    if MOMENT_PAIR in obj.dims:
        raise needs_members(OVER_PERIOD, "Give the mean and sd of each period.")
    length, quantity, own = _positive(period, "period"), quantity_of(obj), period_of(obj)
    quantity.refuse_direction("reduced over time", warn_only=True)
    if not chosen and adds_up(quantity) and own.method in (None, "sum"):
        warn(
            f"{quantity.label!r} is an amount, and by default each period gets the largest of its "
            "steps, not their total. Give ",
            (_option("how", "="), Either("'sum'", " sum"), ", or "),
            (_option("how", "="), Either("'max'", " max"), " if that is meant."),
        )
    if how == "sum":
        _require_amount(
            quantity, own, (OVER_PERIOD, " with ", _option("how", "="), Either("'sum'", " sum"))
        )
    line = timeline_of(obj)
    if line is None or line.times.size < 2:
        raise InputError(
            OVER_PERIOD, f" needs several leads or times, but the cube is {dict(obj.sizes)}."
        )
    if how != "sum" and not bounds_agree(own, line):
        warn(
            "The time bounds differ from run to run, so they were ignored and each value was "
            "taken to stand for the step before it. Take the runs whose bounds agree together."
        )
        own = dataclasses.replace(own, length=None, to_end=None)
    series = series_of(obj, line, own)
    steps = _steps(series, line, own)
    _check_steps(own, series, length, steps, how)
    if how == "sum" and line.of_leads and series.lengths is None:
        series = series._replace(data=warn_if_running(series.data, quantity, -1))
    if not (line.of_leads or series.overlaps) and (steps == commonest(np.diff(series.ends))).all():
        series = _one_value_a_step(series, int(steps[0]), how)
        steps = steps[: series.ends.size]

    times, step = series.ends, int(steps.min())
    start = int(parse_duration(offset, option="offset", flag="period_offset").astype("i8"))
    if every is not None:
        spacing = _positive(every, "every")
    elif line.of_leads or find_member(obj) in obj.dims:
        spacing = length
    else:
        spacing = step if HOUR % step or length % HOUR else HOUR
    if not line.of_leads and not start:
        start = int(times[0] % step)
    ends = np.arange(times[0] + (start - times[0]) % spacing, times[-1] + length, spacing)
    ends = ends[ends >= length] if line.of_leads else ends

    if series.overlaps:
        assert series.lengths is not None
        find = covering_terms if how in ("max", "min") else signed_terms
        starts = times - series.lengths
        terms = [find(starts, times, end - length, end) for end in ends]
        complete = np.array([bool(each) for each in terms], bool)
    else:
        # A value stands for the step before it, so it counts only if that step is in the period.
        first = np.searchsorted(times - steps, ends - length)
        spans = np.column_stack([first, np.maximum(first, np.searchsorted(times, ends, "right"))])
        weights, needed = steps / length, min_share - 1e-9
        complete = np.diff(np.r_[0, np.cumsum(weights)][spans])[:, 0] >= needed
    keep = _periods_kept(complete, ends, series, line, length, step)
    if series.overlaps:
        values = _combine(series, terms[keep], how, quantity)
    else:
        values = reduce_spans(series.data, spans[keep], weights, how=how, needed=needed)
    result = label_periods(obj, values, line, ends[keep] - length, ends[keep], _CF_METHODS[how])
    attrs = {"long_name": "length of the period", "units": "hours", "method": _CF_METHODS[how]}
    return result.assign_coords({PERIOD: ((), length / HOUR, attrs)})


def deaccumulate(obj: xr.DataArray) -> xr.DataArray:
    """Turn totals or means that run from a common start into those of each step alone."""
    if not isinstance(obj, xr.DataArray):
        raise InputError(DEACCUMULATE, " takes one variable. Apply it to members, then calibrate.")
    if MOMENT_PAIR in obj.dims:
        raise needs_members(DEACCUMULATE, "Give the mean and sd of each period.")
    quantity, own = quantity_of(obj), period_of(obj)
    how = "mean" if own.method == "mean" else "sum"
    if how == "sum":
        _require_amount(quantity, own, DEACCUMULATE)
    line = timeline_of(obj)
    if own.lengths and (line is None or line.times.size < 2):
        return obj
    if line is None or line.times.size < 2 or not (line.of_leads or own.lengths):
        raise InputError(
            DEACCUMULATE,
            " needs several leads of one run, or time bounds that say where each total starts, "
            f"and the cube {dict(obj.sizes)} has neither. If these are the steps of one run, say "
            "when it was issued, with ",
            by_set_axes(issue_time=...),
            ".",
        )
    if not own.lengths:
        if how == "sum" and (line.times == 0).any():
            # A run that continues another starts with that one's total.
            obj = mask_implausible(obj)
            carried = obj.variable.isel({line.dim: int(np.argmax(line.times == 0))}).fillna(0)
            obj = obj.copy(deep=False, data=(obj.variable - carried).data)
        own = dataclasses.replace(own, length=xr.Variable(line.dim, line.times.clip(0)))
    series = series_of(obj, line, own)
    assert series.lengths is not None
    ends, starts = series.ends, series.ends - series.lengths
    continued = np.r_[False, starts[1:] == starts[:-1]]
    starts = np.where(continued, np.roll(ends, 1), starts)
    if (starts[1:] < ends[:-1]).any():
        raise InputError(
            f"The values are {own}, and overlap without a common start, so those of single steps "
            "cannot be told. Use ",
            OVER_PERIOD,
            " with a multiple of that length.",
        )
    terms = [[(row, 1)] + [(row - 1, -1)] * int(more) for row, more in enumerate(continued)]
    result = label_periods(obj, _combine(series, terms, how, quantity), line, starts, ends, how)
    return result.drop_vars(PERIOD, errors="ignore") if continued.any() else result


def _require_amount(quantity: Quantity, period: Period, action: Message) -> None:
    if is_rate(quantity.units) or measure(quantity.units) == "temperature":
        found = f"in {quantity.units}"
    elif quantity.known and quantity.known.measures in ("speed", "share", "water_rate speed"):
        found = quantity.known.label or quantity.kind_in_words
    elif period.method not in (None, "sum", "point"):
        found = str(period)
    else:
        return
    raise InputError(
        action,
        f" is for amounts, and {quantity.label!r} is {found}. For a rate, take the mean over the "
        "period with ",
        Either("how='mean'", Option("period_how", "mean")),
        ", and multiply it by the period's length.",
    )


def _steps(series: Series, line: Timeline, period: Period) -> np.ndarray:
    """How much time each value stands for."""
    ends, lengths = series.ends, series.lengths
    if lengths is not None and ends.size < 2:
        return lengths
    gaps = _lead_steps(ends) if line.of_leads else np.full(ends.size, commonest(np.diff(ends)))
    if lengths is None:
        return gaps
    if series.overlaps:
        return np.minimum(lengths, gaps.clip(min=1))
    # A short mean is a sample of its step, as an instant is. An extreme or a total is not.
    if (period.method or period.natural_method) in (None, "mean") and (lengths < gaps).mean() > 0.5:
        if lengths.max() >= HOUR:
            warn(
                f"The values are {period}, but lie {in_words(commonest(gaps))} apart. Each was "
                "taken as a sample of its whole step."
            )
        return gaps
    return lengths


def _one_value_a_step(series: Series, step: int, how: str) -> Series:
    """Join the reports within a step, so that extra ones neither fill other gaps nor weigh more."""
    ends, first, count = np.unique(
        _round_up(series.ends, step), return_index=True, return_counts=True
    )
    data = series.data
    if count.max() > 1:
        if how == "sum":
            raise InputError(
                f"Some totals are reported between the usual steps of {in_words(step)}, and "
                "nothing says where they start, so rain could count twice. Keep the routine "
                "reports alone, or give time bounds."
            )
        spans = np.column_stack([first, first + count])
        data = reduce_spans(data, spans, np.ones(series.ends.size), how=how, needed=1)
    return Series(data, ends, None if series.lengths is None else series.lengths[first])


def _periods_kept(
    complete: np.ndarray, ends: np.ndarray, series: Series, line: Timeline, length: int, step: int
) -> slice:
    """The periods of the result. Those among them that are not ``complete`` are NaN."""
    times, lengths = series.ends, series.lengths
    held = np.flatnonzero(complete)
    if not held.size:
        raise InputError(
            f"No period of {in_words(length)} is complete along {line.dim!r}, which has "
            f"{times.size} {'steps' if lengths is None else 'values for periods'} of "
            f"{in_words(step if lengths is None else lengths.min())} or more over "
            f"{in_words(np.ptp(times))}. Shorten the period, move its end with ",
            _option("offset", "="),
            ", or allow gaps with ",
            _option("min_share", "="),
            ".",
        )
    if not line.of_leads:
        return slice(max(held[-1] + 1, np.searchsorted(ends, times[-1], "right")))
    if lengths is not None:
        within = (ends - length >= (times - lengths).min()) & (ends <= times[-1])
        if (lost := ends[within & ~complete]).size:
            warn(
                f"The bounds of the values do not make up the periods of {in_words(length)} that "
                f"end at the leads {few([in_words(end) for end in lost])}, so those are missing."
            )
    return slice(held[0], held[-1] + 1)


def _combine(series: Series, periods: list[Terms], how: str, quantity: Quantity) -> Array:
    """The value of each period from its terms. It is NaN if one of them is."""
    values, rows, signs = gather_terms(series.data, periods)
    if how in ("max", "min"):
        return getattr(values, how)(axis=-1)
    weights = signs.astype("f8")
    if how == "mean":
        assert series.lengths is not None
        weights *= series.lengths[rows]
        weights /= weights.sum(axis=-1, keepdims=True).clip(min=1)
    result = (values * weights).sum(axis=-1).astype(values.dtype)
    signed = quantity.kind is Kind.UNBOUNDED and not quantity.kind_assumed
    if signed or (how == "mean" and quantity.kind_assumed):
        return result
    if how == "mean":
        return result.clip(*quantity.limits)
    check = partial(_without_packing_errors, quantity=quantity)
    if not isinstance(result, da.Array):
        return check(result, values.max(axis=-1))
    return da.map_blocks(check, result, values.max(axis=-1), meta=result._meta)


def _without_packing_errors(amounts: np.ndarray, totals: np.ndarray, quantity: Quantity) -> Array:
    """Differences of totals, with zero for the negative ones that packing explains."""
    tolerance = 10 * _PACKING_SHARE * np.abs(totals)
    for units, error in _PACKING_ERRORS.items():
        if quantity.units and (change := conversion(units, quantity.units, water=True)):
            tolerance = _PACKING_SHARE * np.abs(totals) + error * change[0]
    if (fallen := amounts < -tolerance).any():
        raise InputError(
            f"The total of {quantity.label!r} falls by up to {-amounts[fallen].min():.3g} "
            f"{quantity.units or 'of its unknown units'} from one step to the next, which is more "
            "than packing explains. If the values are those of single steps already, leave out ",
            DEACCUMULATE,
            ". Totals that reset need time bounds that say where each starts.",
            () if quantity.units else (" ", SET_UNITS, " to allow for the packing of small ones."),
        )
    return np.maximum(amounts, 0)


def _option(name: str, suffix: str = "") -> Either:
    return Either(name + suffix, Option(f"period_{name}"))


def _positive(duration: Duration, option: str) -> int:
    flag = option if option == "period" else f"period_{option}"
    nanoseconds = int(parse_duration(duration, option=option, flag=flag).astype("i8"))
    if not nanoseconds:
        raise InputError(Either(option, Option(flag)), " must be longer than zero, such as '24h'.")
    return nanoseconds


def _lead_steps(leads: np.ndarray) -> np.ndarray:
    """The step before each lead. Steps may lengthen for good; a lone long one is a gap."""
    gaps = np.diff(leads)
    if gaps.size > 1:
        gaps[-1] = gaps[-2:].min()
    steps = np.minimum.accumulate(gaps[::-1])[::-1]
    return np.r_[steps[0], steps]


def _round_up(times: np.ndarray, step: int) -> np.ndarray:
    """Times on regular steps. Hourly reports made at ten to the hour count for the full hour."""
    phase = commonest(times % step) if step > HOUR else 0
    return times + (phase - times) % step


def _check_steps(own: Period, series: Series, length: int, steps: np.ndarray, how: str) -> None:
    step, method = int(steps.min()), _CF_METHODS[how]
    if length % step:
        raise InputError(
            f"The values are {in_words(step)} apart, and a period of {in_words(length)} is not a "
            "whole number of those steps. Choose a multiple."
        )
    if own.aggregated and (series.overlaps or own.lengths != {step} or own.method != method):
        raise InputError(
            f"The cube already holds {own}, every {in_words(step)}. Apply ",
            OVER_PERIOD,
            " to the original values.",
        )
    held = own.method or own.natural_method
    if series.overlaps and held not in (None, method):
        raise InputError(
            f"The values are {own}, and those periods overlap, so their {method} means nothing.",
            (" Apply ", DEACCUMULATE, " first.") if held in ("mean", "sum") else (),
        )
    if length == step and own.method != method and not (own.lengths and held == method):
        warn(
            f"The values are {in_words(step)} apart, so each period holds only one of them. If "
            f"each is already the {method} over its period, state so with ",
            by_xarray(f".assign_attrs(cell_methods='time: {method}')"),
            ".",
        )
