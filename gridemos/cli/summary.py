"""The closing summary: what was fitted, what was not and why, what was masked and written.

Its counts are lazy, so that they share the job's one pass over its input.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr

from gridemos.cli.failures import NoResultError
from gridemos.cli.inputs import Cube, is_small
from gridemos.core.fitting import Status
from gridemos.cube.axes import find_axes
from gridemos.cube.cf.metadata import cases_of
from gridemos.cube.cf.names import Labelled
from gridemos.cube.cf.valid_range import has_physical_range, implausible, valid_range
from gridemos.cube.space.locations import match_locations
from gridemos.cube.space.positions import is_grid
from gridemos.cube.time.instants import DAY
from gridemos.fit.coefficients import status_name
from gridemos.fit.windows import schedule_for, select_runs
from gridemos.model.specification import Specification
from gridemos.predict.parameters import Outcome

Row = tuple[str, str]
Array = np.ndarray | da.Array

MEMBERS, OBSERVATIONS, PREDICTED = "members", "observations", "status"
_NO_FIT = {status.name.lower() for status in Status if status >= Status.TOO_FEW_CASES}
_NO_PREDICTION = {outcome.name.lower() for outcome in Outcome if outcome.is_gap}
_FINDING_COEFFICIENTS = (
    "Check that the coefficients are for these leads and locations, and were not issued after "
    "these runs."
)


class Summary:
    """Gathers lazy ``counts``, and puts them into words once they are computed."""

    def __init__(self) -> None:
        self.counts: dict[str, Any] = {}
        self._meanings: dict[str, list[str]] = {}
        self._spec: Specification | None = None
        self._stations: tuple[int, int, int] | None = None

    @classmethod
    def of_held(
        cls, forecast: Cube | None, observed: Cube | None, result: xr.Dataset | None = None
    ) -> Self:
        """For work that is already done. Large input is not read again just to be counted."""
        summary = cls()
        if result is not None:
            summary.add_result(result)
        if forecast and is_small(forecast.raw):
            summary.add_members(forecast)
        if observed and is_small(observed.raw):
            summary.add_observations(observed, None)
        if forecast and observed:
            summary.add_stations(observed, forecast.data)
        return summary

    def add_result(self, result: xr.Dataset) -> None:
        """Count the status flags of coefficients or of a prediction."""
        if result.attrs.get("gridemos_kind") == "prediction" and PREDICTED not in result:
            return  # made by gridemos.distribution, so nothing was fitted
        self._spec = spec = Specification.from_attrs(result.attrs)
        fits = [status_name(family) for family in spec.families]
        for name in (name for name in (*fits, PREDICTED) if name in result):
            self.counts[name] = _flag_counts(result[name])
            self._meanings[name] = result[name].attrs["flag_meanings"].split()

    def add_members(self, forecast: Cube, runs: np.ndarray | None = None) -> None:
        found = _masked_members(forecast, self._spec, runs)
        self.counts[MEMBERS] = found + self.counts.get(MEMBERS, 0)

    def add_observations(
        self, observed: Cube, forecast: Labelled | None, runs: np.ndarray | None = None
    ) -> None:
        self.counts[OBSERVATIONS] = _masked_observations(observed, self._spec, forecast, runs)

    def add_stations(self, observed: Cube, forecast: Labelled) -> None:
        self._stations = _matched_stations(observed.data, forecast)

    def require_some_result(self, counts: Mapping[str, Any], consequence: str) -> None:
        """Raise if every fit failed, or every prediction."""
        fits = [name for name in self._meanings if name != PREDICTED]
        predictions = [PREDICTED] if PREDICTED in self._meanings else []
        remedies = {"too_few_cases": self._more_cases(), "no_coefficients": _FINDING_COEFFICIENTS}
        for verb, names in (("fitted", fits), ("predicted", predictions)):
            split = [self._split(name, counts[name]) for name in names]
            if any(good for good, _ in split) or not any(bad for _, bad in split):
                continue
            reasons = split[0][1]
            remedy = remedies.get(max(reasons, key=reasons.__getitem__), "")
            raise NoResultError(
                f"Nothing could be {verb} ({_reasons(reasons)}). {consequence} {remedy}"
            )

    def text(self, counts: Mapping[str, Any], written: Iterable[object] = ()) -> str:
        rows = [*self._model_rows(), *self._status_rows(counts), *self._input_rows(counts)]
        return as_lines([*rows, *(("wrote", str(path)) for path in written)])

    def _more_cases(self) -> str:
        """How to get more training cases, without naming what is done already."""
        ways = ["more runs with observations"]
        if self._spec and self._spec.network and not self._spec.blended:
            return "Try more runs with observations, a shorter --refit-every, or --preset auto."
        if self._spec and self._spec.pooling != "regional" and not self._spec.adaptive:
            ways.append("--pooling regional")
        if not (self._spec and self._spec.window):
            return f"Try {' or '.join(ways)}."
        return (
            f"Each run trains on the earlier runs of its time of day. Try {', '.join(ways)} or a "
            "longer --window. gridemos fit --window none trains on all runs together."
        )

    def _split(self, name: str, counts: np.ndarray) -> tuple[dict[str, int], dict[str, int]]:
        """The flags that occur with a result, and those that stand for none."""
        found = {m: int(n) for m, n in zip(self._meanings[name], counts, strict=True) if n}
        failed = _NO_PREDICTION if name == PREDICTED else _NO_FIT
        good = {meaning: n for meaning, n in found.items() if meaning not in failed}
        return good, {meaning: n for meaning, n in found.items() if meaning in failed}

    def _model_rows(self) -> Iterator[Row]:
        if spec := self._spec:
            window = f"window of {spec.window} {spec.window_unit}" if spec.window else "no window"
            switch = "" if spec.threshold is None else f" switching at {spec.threshold:g}"
            training = "adaptive" if spec.adaptive else f"{window}, {spec.pooling} pooling"
            if spec.network:
                training = "network" + " blended with the adaptive model" * spec.blended
            yield "model", f"{spec.model}{switch}, {training}"
            if further := _further_options(spec):
                yield "with", ", ".join(further)

    def _status_rows(self, counts: Mapping[str, Any]) -> Iterator[Row]:
        for name in self._meanings:
            good, bad = self._split(name, counts[name])
            done, failed = sum(good.values()), sum(bad.values())
            verb, things = ("predicted", "cases") if name == PREDICTED else ("fitted", "cells")
            if name != PREDICTED and self._spec and len(self._spec.families) > 1:
                things += f" for {name.removesuffix('_status')}"
            good.pop(verb, None)
            remarks = f" ({_reasons(good)})" if good else ""
            yield verb, f"{done:,} of {done + failed:,} {things}{remarks}"
            if failed:
                yield f"not {verb}", f"{failed:,} ({_reasons(bad)})"

    def _input_rows(self, counts: Mapping[str, Any]) -> Iterator[Row]:
        for name in (name for name in (MEMBERS, OBSERVATIONS) if name in counts):
            masked, total = map(int, counts[name])
            yield name, f"{masked:,} of {total:,} values masked as implausible"
        if self._stations:
            common, forecast, observed = self._stations
            yield (
                "stations",
                f"{common:,} matched; unmatched: {forecast - common:,} of the forecast, "
                f"{max(observed - common, 0):,} of the observations",
            )


def as_lines(rows: Iterable[Row]) -> str:
    return "\n".join(f"{name:<15}{text}" for name, text in rows)


def _further_options(spec: Specification) -> list[str]:
    """What a preset or a store may have added to the paper's model."""
    low, high = spec.limits or (None, None)
    options = {
        f"censored below at {low or 0:g}": low is not None,
        f"censored above at {high or 0:g}": high is not None,
        f"power {spec.power or 1:g}": spec.power,
        "log spread link": spec.spread_link,
        f"{spec.df or 0:g} degrees of freedom": spec.df,
        f"{len(set(spec.member_groups))} groups of members": spec.groups != "exchangeable",
        f"half-life of {spec.half_life or 0:g} days": spec.half_life,
        f"shrinkage of {spec.shrinkage:g} ({spec.shrink_to})": spec.shrinkage,
        f"refit every {(spec.oldest_fit + DAY) // DAY} days": spec.refit_every,
        "site bias": spec.site_bias,
        f"predictors {' + '.join(spec.predictors)}": spec.predictors,
        f"spread predictors {' + '.join(spec.spread_predictors)}": spec.spread_predictors,
    }
    return [words for words, used in options.items() if used]


def _reasons(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{meaning.replace('_', ' ')}: {n:,}" for meaning, n in counts.items())


def _flag_counts(status: xr.DataArray) -> Array:
    """How often each of a status variable's flag values occurs."""
    values = np.atleast_1d(status.attrs["flag_values"]).tolist()
    count = partial(_occurrences, values=values)
    return _summed(count, status.data, len(values))


def _occurrences(block: np.ndarray, values: list[int]) -> list[int]:
    return [int(np.count_nonzero(block == value)) for value in values]


def runs_read(forecast: xr.DataArray, spec: Specification | None, runs: Any) -> np.ndarray | None:
    """The ``runs``, and with ``spec`` those that they train on; None for all."""
    axes = find_axes(forecast)
    if runs is None or axes.run is None:
        return None
    targets = select_runs(forecast, axes, runs)
    if spec is None:
        return targets
    return np.union1d(targets, schedule_for(axes, spec, targets).runs_needed([slice(None)])[0])


def _masked_members(forecast: Cube, spec: Specification | None, runs: np.ndarray | None) -> Array:
    """The members that count as missing for being impossible, and all that were looked at."""
    as_read = forecast.data is forecast.raw
    # Count what the job masks: a fit checks only the physical range, if the quantity has one,
    # and every other step also looks for missing-value codes such as -999.
    codes = not (as_read and spec and has_physical_range(forecast.raw))
    return _masked(forecast.raw, spec, codes, runs if as_read else None)


def _masked_observations(
    observed: Cube, spec: Specification | None, forecast: Labelled | None, runs: np.ndarray | None
) -> Array:
    """As `masked_members`. Of lazy observations, only the times that the job reads are counted."""
    raw, steps = observed.raw, None
    if raw.chunks and forecast is not None and observed.data is raw:
        own, axes = find_axes(raw), find_axes(forecast)
        if own.timed and axes.timed:
            wanted = axes.valid_time if runs is None else axes.valid_time[runs]
            steps = np.flatnonzero(np.isin(own.valid_time, wanted).any(axis=1))
    return _masked(raw, spec, True, steps)


def _masked(
    array: xr.DataArray, spec: Specification | None, codes: bool, steps: np.ndarray | None
) -> Array:
    low, high = valid_range(array)
    if spec and spec.nonnegative:
        low = max(low, 0.0)
    data = array.data
    count: Callable[[np.ndarray], list[int]] = partial(_outside, low=low, high=high)
    if codes:
        data, count = implausible(array).data | (data < low), _flagged
    run = find_axes(array).run
    along = None if run is None or steps is None else (array.dims.index(run), steps)
    return _summed(count, data, 2, along)


def _outside(block: np.ndarray, low: float, high: float) -> list[int]:
    clean = np.fmin.reduce(block, None) >= low and np.fmax.reduce(block, None) <= high
    return [0 if clean else int(np.count_nonzero((block < low) | (block > high))), block.size]


def _flagged(block: np.ndarray) -> list[int]:
    return [int(np.count_nonzero(block)), np.size(block)]


def _summed(
    count: Callable[[np.ndarray], list[int]],
    data: Array,
    length: int,
    along: tuple[int, np.ndarray] | None = None,
) -> Array:
    """``count`` summed over the blocks, or over those that hold some positions along an axis."""
    if not isinstance(data, da.Array):
        return np.array(count(data), np.int64)
    counts = da.map_blocks(
        partial(_count_block, count),
        data,
        new_axis=data.ndim,
        chunks=(*(1,) * data.ndim, length),
        meta=np.empty((0,) * (data.ndim + 1), np.int64),
    )
    if along is not None:
        axis, positions = along
        blocks = np.searchsorted(np.cumsum(data.chunks[axis]), positions, side="right")
        counts = counts.blocks[(slice(None),) * axis + (np.unique(blocks).tolist() or [0],)]
    return counts.sum(axis=tuple(range(data.ndim)))


def _count_block(count: Callable[[np.ndarray], list[int]], block: np.ndarray) -> np.ndarray:
    return np.array(count(block), np.int64).reshape((1,) * np.ndim(block) + (-1,))


def _matched_stations(observed: xr.DataArray, forecast: Labelled) -> tuple[int, int, int] | None:
    """The stations in common, of the forecast and of the observations, from their labels."""
    own, location = find_axes(observed), find_axes(forecast).location
    if is_grid(forecast) or not location or not own.location:
        return None
    step = observed.isel({dim: 0 for dim in (own.run, own.lead) if dim}, drop=True)
    marked = match_locations(step.copy(data=np.ones(step.shape)), cases_of(forecast))
    found = marked.notnull().any([dim for dim in marked.dims if dim not in location])
    return int(found.sum()), found.size, int(np.prod([step.sizes[dim] for dim in own.location]))
