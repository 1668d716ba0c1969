"""The period that a value stands for, from CF bounds and ``cell_methods``."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from gridemos.cube.cf.bounds import vertices_of
from gridemos.cube.cf.names import Labelled, TimeNames, coordinate, find_time_names, stated_attr
from gridemos.cube.cf.quantities import candidates
from gridemos.cube.time.instants import as_durations, as_instants, format_duration, parse_duration

#: The length of the periods of ``over_period``, as a scalar coordinate: arithmetic can drop
#: attributes.
PERIOD = "period_length"
#: On coefficients, which may have no times to carry bounds: the lengths that were trained on.
LENGTHS = "forecast_period_lengths"
#: In nanoseconds, as every time in this module is.
HOUR = 3_600_000_000_000

_NOT_A_TIME = np.iinfo("i8").min
_TIME_METHOD = re.compile(r"\b(?:\w*time\w*|step|lead|date|forecast_period) *: *(?:\w+: *)*(\w+)")
_SYNONYMS = {
    **{"max": "maximum", "min": "minimum", "average": "mean", "avg": "mean"},
    **dict.fromkeys(("accumulation", "accumulate", "accum", "total"), "sum"),
    **dict.fromkeys(("instant", "instantaneous"), "point"),
}


class _Bounds(NamedTuple):
    """The labels of a time coordinate, and its bounds counted from them."""

    dims: tuple
    labels: np.ndarray
    start: np.ndarray
    end: np.ndarray


@dataclass(frozen=True, eq=False)
class Period:
    """What stretch of time the values of an array stand for, as far as it says."""

    #: The CF cell method along time, such as "maximum" or "point".
    method: str | None = None
    #: The method that the quantity has by its nature, as a gust is a maximum.
    natural_method: str | None = None
    #: The length of each value's period, and how long after its label that period ends.
    length: xr.Variable | None = None
    to_end: xr.Variable | None = None
    #: The length at each lead, where it is the same for all runs.
    by_lead: dict[int, int] = field(default_factory=dict)
    #: Whether ``over_period`` made the values.
    aggregated: bool = False
    #: A short mean centred on its label counts as an instant, but ends this long after it.
    overhang: int = 0
    #: What is wrong with the bounds, to end a sentence.
    doubt: str = ""

    @cached_property
    def lengths(self) -> set[int]:
        """The lengths that occur. The empty period of a lead of zero does not count."""
        return set() if self.length is None else set(np.unique(self.length.values).tolist()) - {0}

    @property
    def silent(self) -> bool:
        return not (self.method or self.lengths)

    @property
    def matters(self) -> bool:
        """Whether the values are plainly no instants. A wind report is a mean of ten minutes."""
        if self.method in (None, "point", "mean") and not self.natural_method:
            return self.aggregated or max(self.lengths, default=0) > HOUR
        return bool(self.lengths) or self.method not in (None, "point", self.natural_method)

    def is_like(self, other: "Period") -> bool:
        """Whether both state the same lengths throughout, and no different methods."""
        if self.length is None or other.length is None:
            return False
        one_length = len(self.lengths | other.lengths) == 1
        same_lengths = one_length or (bool(self.by_lead) and self.by_lead == other.by_lead)
        return same_lengths and len({self.method, other.method} - {None}) < 2

    def to_attrs(self) -> dict[str, str]:
        """As the attributes of a Dataset of coefficients."""
        return {LENGTHS: " ".join(map(in_words, sorted(self.lengths)))} if self.lengths else {}

    def __str__(self) -> str:
        if not self.lengths:
            stated = {None: "plain values", "point": "instants (time: point)"}
            return stated.get(self.method, f"the {self.method} over time")
        lengths = [in_words(length) for length in sorted(self.lengths)]
        listed = " or ".join(lengths) if len(lengths) < 4 else f"{lengths[0]} to {lengths[-1]}"
        return f"the {self.method or 'value'} over {listed}"


def in_words(nanoseconds: int) -> str:
    """A duration as users write it."""
    return format_duration(np.timedelta64(int(nanoseconds), "ns"))


def time_method(cell_methods: str | None) -> str | None:
    """The last method that ``cell_methods`` applies along time."""
    methods = _TIME_METHOD.findall(re.sub(r"\(.*?\)", "", (cell_methods or "").lower()))
    return _SYNONYMS.get(methods[-1], methods[-1]) if methods else None


def period_of(obj: Labelled, names: TimeNames | None = None) -> Period:
    """The period of an array or a result. ``names`` are its own, if they are known already."""
    method = time_method(stated_attr(obj, "cell_methods"))
    rows = candidates(*(stated_attr(obj, key) for key in ("name", "standard_name", "long_name")))
    natural = rows[0].method if rows else None
    length, aggregated = None, PERIOD in obj.coords
    if aggregated:
        length = xr.Variable((), as_durations(obj[PERIOD]).astype("i8").flat[0])
        method = obj[PERIOD].attrs.get("method") or method
    elif LENGTHS in obj.attrs:
        lengths = [parse_duration(text, option=LENGTHS) for text in obj.attrs[LENGTHS].split()]
        length = xr.Variable(LENGTHS, np.array(lengths).astype("i8"))
    stated = Period(method, natural, length, aggregated=aggregated)
    if method == "point" or not any(map(_names_bounds, obj.coords.variables.values())):
        return stated

    names = names or find_time_names(obj)
    parents = [n for n in (names.valid, names.lead) if n and _names_bounds(coordinate(obj, n))]
    offsets = next(
        filter(None, (_offsets(obj, name, name == names.lead) for name in parents)), None
    )
    if offsets is None:
        lost = bool(parents) and not aggregated and (method or natural) is not None
        doubt = (
            "are named but not there, so each value is taken to be labelled by the end of its "
            "period. gridemos.open_forecast and gridemos.open_observations keep bounds"
        )
        return Period(method, natural, length, aggregated=aggregated, doubt=doubt * lost)

    dims, labels, start, end = offsets
    spans, doubt = end - start, ""
    if (start > 0).any() or (end < 0).any():
        end = end * 0
        doubt = (
            "do not enclose their times, as happens when times are shifted without them. Each "
            "value is taken to be labelled by the end of its period"
        )
    elif (start == -end).all() and not aggregated:
        # Bounds from 11:55 to 12:05 are those of a value for noon; from 12:00 to 13:00 they are
        # not those of a value for 12:30.
        longest = int(spans.max())
        if longest and not (labels % longest).any():
            # CF takes a value with no method for an instant; tools add such bounds to any axis.
            if not (method or natural):
                return stated
            if method == "mean" and longest <= HOUR:
                return Period(method, natural, overhang=longest // 2)
    length, to_end = xr.Variable(dims, spans), xr.Variable(dims, end)
    return Period(
        method, natural, length, to_end, _by_lead(obj, names, length), aggregated, 0, doubt
    )


def _names_bounds(coord: xr.Variable) -> bool:
    return "bounds" in coord.attrs or "bounds" in coord.encoding


def _offsets(obj: Labelled, name: str, is_lead: bool) -> _Bounds | None:
    parent = coordinate(obj, name)
    vertices = vertices_of(obj, parent)
    if len(vertices) != 2:
        return None
    times = []
    for variable in (parent, *vertices):
        # Bounds that are plain numbers have the units of their coordinate.
        coord = xr.DataArray(variable.to_base_variable(), name=name, attrs=parent.attrs)
        if variable.dtype.kind in "iuf" and "units" not in coord.attrs:
            return None
        values = (as_durations(coord) if is_lead else as_instants(coord)[0]).astype("i8")
        if variable.dims != parent.dims:  # joining files can repeat bounds along other dimensions
            spread = xr.Variable(variable.dims, values).set_dims({**variable.sizes, **parent.sizes})
            values = spread.max(set(spread.dims) - set(parent.dims)).transpose(*parent.dims).values
        times.append(values)
    stated = (np.stack(times) != _NOT_A_TIME).all(axis=0)
    if not stated.any():
        return None
    offsets = np.sort(np.stack(times[1:]) - times[0], axis=0)
    # Times that were added to fill gaps have no bounds, and get those of the others.
    start, end = (np.where(stated, each, each[stated][0]) for each in offsets)
    return _Bounds(parent.dims, times[0], start, end)


def _by_lead(obj: Labelled, names: TimeNames, length: xr.Variable) -> dict[int, int]:
    if not names.lead:
        return {}
    lead = obj[names.lead]
    spread = length.set_dims({**length.sizes, **lead.sizes}).transpose(..., *lead.dims)
    by_run = spread.values.reshape(-1, lead.size)
    leads = as_durations(lead).astype("i8").ravel().tolist()
    return dict(zip(leads, by_run[0].tolist(), strict=True)) if (by_run == by_run[0]).all() else {}
