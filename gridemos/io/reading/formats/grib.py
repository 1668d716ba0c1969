"""GRIB files, through cfgrib.

The messages are sorted into variables here, in one pass and with no index file. Left to itself,
cfgrib keeps control and perturbed members apart and passes over duplicate fields in silence.
"""

import collections
import contextlib
import mmap
import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from gridemos.errors import InputError
from gridemos.extras import require
from gridemos.io.reading.formats.stored import Contents, Fetch
from gridemos.io.reading.sources import Source
from gridemos.io.reading.variables import OWN_NAMES, name_without_range

# Whether ecCodes splits messages that hold several fields is a global switch.
_ECCODES_LOCK = threading.Lock()
_MEMBER_TYPES = ("cf", "pf", "cp")
_SUMMARY_TYPES = ("em", "es", "ep")
_MEMBER_ATTRS = {"standard_name": "realization", "long_name": "ensemble member", "units": "1"}
_ISSUE_ATTRS = {"standard_name": "forecast_reference_time", "units": "seconds since 1970-01-01"}
_LEAD_ATTRS = {"standard_name": "forecast_period", "units": "hours"}

_METHODS = {"max": "maximum", "min": "minimum", "avg": "mean", "accum": "sum"}
_RANGE_IN_LONG_NAME = re.compile(r" (in the last|since previous) .*")


def _cfgrib() -> Any:
    return require("cfgrib", extra="grib", purpose="Reading GRIB")


@dataclass
class _Fields:
    """The messages of one variable: where each lies, by member, issue time, step and level."""

    first: Any
    messages: list[tuple[tuple, Any]] = field(default_factory=list)
    #: The start of the step range of each case, in hours.
    starts: dict[tuple, float] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)

    def fill_from(self, other: "_Fields") -> None:
        """Add the messages of the cases that are not here yet."""
        self.messages += [pair for pair in other.messages if pair[0] not in self.starts]
        self.starts = other.starts | self.starts


@dataclass(frozen=True, eq=False)
class _GribFetch:
    source: Source
    offsets: np.ndarray  # of the messages; None where the file has none
    grid_shape: tuple[int, ...]
    key: str = "values"

    def __call__(self, key: tuple[slice, ...]) -> np.ndarray:
        outer, inner = key[: self.offsets.ndim], key[self.offsets.ndim :]
        offsets = self.offsets[outer] if outer else self.offsets
        shape = offsets.shape + np.broadcast_to(0, self.grid_shape)[inner].shape
        values = np.full(shape, np.nan, "f4" if self.key == "values" else "f8")
        with self.source.on_disk() as path, open(path, "rb") as file:
            for index in np.ndindex(offsets.shape):
                if offsets[index] is not None:
                    with _ECCODES_LOCK:
                        message = _cfgrib().Message.from_file(file, offset=offsets[index])
                        values[index] = self._decode(message)[inner]
        return values

    def _decode(self, message: Any) -> np.ndarray:
        flat = np.array(message[self.key], "f8", ndmin=1)
        if self.key != "values":
            return flat.reshape(self.grid_shape)
        flat[flat == message["missingValue"]] = np.nan
        if len(self.grid_shape) == 1:
            return flat
        by_column = message["gridType"].startswith("regular") and message["jPointsAreConsecutive"]
        rows = flat.reshape(self.grid_shape[::-1] if by_column else self.grid_shape)
        if message.get("alternativeRowScanning"):
            rows[1::2] = rows[1::2, ::-1]
        return rows.T if by_column else rows


@contextlib.contextmanager
def open_grib(source: Source) -> Iterator[list[Contents]]:
    with source.on_disk() as path, _ECCODES_LOCK:
        _check_complete(path)
        variables = _with_ranges_joined(_scan(path))
        names = _name_variables(list(variables))
        contents = [_contents(source, names[kind], fields) for kind, fields in variables.items()]
    yield contents


def _check_complete(path: str) -> None:
    """Step from message to message. ecCodes would pass over a damaged one in silence."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        end = 0
        while True:
            start = data.find(b"GRIB", end)
            if data.find(b"7777", end, len(data) if start < 0 else start) >= 0:
                raise InputError(f"The message after byte {end} is damaged. Fetch the file again.")
            if start < 0:
                return
            head = data[start : start + 16]
            first_edition = head[7:8] == b"\x01"
            if first_edition and head[4] >= 0x80:
                return  # a GRIB 1 message above 8 MB codes its length in ECMWF's own way
            end = start + max(int.from_bytes(head[4:7] if first_edition else head[8:], "big"), 16)
            if data[end - 4 : end] != b"7777":
                raise InputError(
                    f"The message at byte {start} is truncated. Fetch the file again or leave it "
                    "out."
                )


def _scan(path: str) -> dict[tuple, _Fields]:
    cfgrib = _cfgrib()
    issue_time, step = (cfgrib.COMPUTED_KEYS[key][0] for key in ("time", "step"))
    variables: dict[tuple, _Fields] = {}
    for offset, message in cfgrib.FileStream(path, errors="raise").items():
        name = message.get("cfVarName", "unknown")
        data_type = message.get("dataType", "")
        if name == "unknown":
            name = "parameter_{}_{}".format(
                message.get("parameterCategory", message.get("table2Version")),
                message.get("parameterNumber", message.get("indicatorOfParameter")),
            )
        kind = (
            f"{name}_{data_type}" if data_type in _SUMMARY_TYPES else name,
            message["typeOfLevel"],
            message["stepType"],
            "" if data_type in _MEMBER_TYPES else data_type,
            message["md5GridSection"][:6],
        )
        case = (message.get("number"), issue_time(message), step(message), message["level:float"])
        fields = variables.setdefault(kind, _Fields(message))
        fields.messages.append((case, offset))
        fields.starts[case] = case[2] if kind[2] == "instant" else step(message, "startStep:int")
    return variables


def _with_ranges_joined(variables: dict[tuple, _Fields]) -> dict[tuple, _Fields]:
    """Make one variable of a statistic whose name or step type changes with the lead.

    The names that state a range, such as fg10_3, stay too, for those who ask for them.
    """
    joined: dict[tuple, _Fields] = {}
    # Where two ranges end together, the shorter is taken.
    by_length = sorted(
        variables, key=lambda kind: max(c[2] - s for c, s in variables[kind].starts.items())
    )
    for kind in by_length:
        fields, common = variables[kind], (name_without_range(kind[0]), *kind[1:])
        if common[0] is None:
            joined[kind] = fields
            continue
        own = joined.setdefault(common, _Fields(fields.first, attrs={OWN_NAMES: ()}))
        own.fill_from(fields)
        own.attrs[OWN_NAMES] += (kind[0],)
        if common != kind:
            joined[kind] = replace(fields, attrs={"auxiliary": True})
    # At step 0 there is no range yet, and the field may be marked as an instant.
    for kind in [kind for kind in joined if kind[2] in _METHODS]:
        instant = (*kind[:2], "instant", *kind[3:])
        if instant in joined and not any(case[2] for case in joined[instant].starts):
            joined[kind].fill_from(joined.pop(instant))
    return joined


def _with_step_ranges(coords: dict[Any, xr.Variable], fields: _Fields) -> dict[Any, xr.Variable]:
    """Give the lead CF bounds. They vary by run too if the ranges do."""
    times, steps = (np.atleast_1d(coords[key].values) for key in ("time", "step"))
    starts = np.full((times.size, steps.size), np.nan)
    for (_, time, step, _), start in fields.starts.items():
        starts[np.searchsorted(times, time), np.searchsorted(steps, step)] = start
    starts = np.where(np.isnan(starts), np.nanmax(starts, axis=0), starts)
    pairs = np.stack(np.broadcast_arrays(starts, steps), axis=-1)
    bounds = xr.Variable(("time", "step", "bnds"), pairs)
    unvarying = {"time": 0} if (starts == starts[0]).all() else {}
    bounds = bounds.isel(unvarying | ({} if coords["step"].ndim else {"step": 0}))
    step = xr.Variable(
        coords["step"].dims, coords["step"].values, _LEAD_ATTRS | {"bounds": "step_bnds"}
    )
    return coords | {"step": step, "step_bnds": bounds}


def named_as_in_files(array: xr.DataArray, own_names: set[str]) -> xr.DataArray:
    """A joined statistic keeps its name if all messages have the same, and else drops its range."""
    array.attrs.pop(OWN_NAMES, None)
    if len(own_names) > 1 and "long_name" in array.attrs:
        array.attrs["long_name"] = _RANGE_IN_LONG_NAME.sub("", array.attrs["long_name"])
    return (
        array.rename(*own_names)
        if len(own_names) == 1 and name_without_range(str(array.name))
        else array
    )


def _name_variables(kinds: list[tuple]) -> dict[tuple, str]:
    """Variables of one name are told apart by whatever differs between them."""
    names = {}
    for kind in kinds:
        namesakes = [other for other in kinds if other[0] == kind[0]]
        differing = [v for i, v in enumerate(kind) if v and any(o[i] != v for o in namesakes)]
        names[kind] = "_".join([kind[0], *differing])
    return names


def _contents(source: Source, name: str, fields: _Fields) -> Contents:
    sample = xr.open_dataset(
        [fields.first],  # type: ignore[arg-type]
        engine="cfgrib",
        decode_times=False,
        decode_timedelta=False,
    )
    (array,) = sample.data_vars.values()
    level = fields.first["typeOfLevel"]
    level_attrs = {"axis": "Z", **(sample[level].attrs if level in sample.coords else {})}
    headers = {"number": _MEMBER_ATTRS, "time": _ISSUE_ATTRS, "step": _LEAD_ATTRS}
    coords = {key: coord for key, coord in array.coords.variables.items() if coord.ndim}
    positions: dict[str, np.ndarray] = {}
    for column, (key, attrs) in enumerate((headers | {level: level_attrs}).items()):
        values = [case[column] for case, _ in fields.messages]
        if any(value is not None for value in values):
            labels, where = np.unique([value or 0 for value in values], return_inverse=True)
            if labels.size > 1:
                positions[key] = where
            coords[key] = xr.Variable(key, labels, attrs).squeeze()

    offsets = np.full([coords[key].size for key in positions], None, dtype=object)
    for row, (_, offset) in enumerate(fields.messages):
        offsets[tuple(where[row] for where in positions.values())] = offset
    attrs = {key: v for key, v in array.attrs.items() if not key.startswith("GRIB_")}
    attrs |= fields.attrs
    if method := _METHODS.get(fields.first["stepType"]):
        attrs["cell_methods"] = f"time: {method}"
        # GRIB 1 may give the end of the range alone.
        if all(start < case[2] or not case[2] for case, start in fields.starts.items()):
            coords = _with_step_ranges(coords, fields)
    empty = np.broadcast_to(np.float32("nan"), offsets.shape + array.shape)
    variable = xr.Variable((*positions, *array.dims), empty, attrs)
    variable.encoding = {"chunks": (1,) * offsets.ndim + array.shape, "_FillValue": np.nan}
    counts = collections.Counter(case for case, _ in fields.messages)
    first = np.empty((), dtype=object)
    first[()] = fields.messages[0][1]

    def fetcher(wanted: str) -> Fetch:
        if wanted != name:
            return _GribFetch(source, first, array.shape, key=f"{wanted}s")
        (member, _, step, _), count = counts.most_common(1)[0]
        if count > 1:
            raise InputError(
                f"Found duplicate fields: {count} messages hold {name} for member {member} at "
                f"step {step:g} h of one run. Keep one of them, for example with grib_copy."
            )
        return _GribFetch(source, offsets, array.shape)

    return Contents(source, xr.Dataset({name: variable}, coords), fetcher)
