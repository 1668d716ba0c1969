"""Recognise coordinates: by their CF attributes first, then by their usual names."""

import re
import sys
from collections.abc import Callable, Iterable
from typing import NamedTuple

import dask.array as da
import xarray as xr

from gridemos.cube.remedies import by_set_axes
from gridemos.errors import InputError

#: Any xarray object.
Labelled = xr.DataArray | xr.Dataset

MEMBER_NAMES = (
    "realization", "member", "number", "ensemble_member", "realisation", "members", "ensemble",
    "ens", "member_id", "perturbation_number",
)  # fmt: skip
ISSUE_NAMES = (
    "forecast_reference_time", "init_time", "issue_time", "reference_time", "reftime",
    "initial_time", "initialization_time", "run_time", "base_time", "init",
)  # fmt: skip
VALID_NAMES = ("valid_time", "validity_time", "verification_time")
LEAD_NAMES = ("forecast_period", "step", "lead_time", "prediction_timedelta", "leadtime", "lead")
PLAIN_TIME_NAMES = ("time", "date", "datetime")

_VERTICAL_NAMES = re.compile(
    r"(height|level|lev|plev|pressure|altitude|depth|hybrid|isobaric|model_level|z$)", re.I
)
_LOCATION_NAMES = re.compile(
    r"(x|y|i|j|r?lat|r?lon|latitude|longitude|rows?|cols?|columns?|values|south_north|west_east"
    r"|(station|site|location|point|spot|n?cell|node)s?(_?(id|index|name))?)(_?\d+)?$",
    re.I,
)
_HORIZONTAL_STANDARD_NAMES = {
    "latitude", "longitude", "grid_latitude", "grid_longitude",
    "projection_x_coordinate", "projection_y_coordinate",
}  # fmt: skip


class TimeNames(NamedTuple):
    """The coordinates that hold issue time, valid time and lead.

    ``guessed`` is true where nothing settled whether a plain ``time`` is issue or valid time.
    """

    issue: str | None
    valid: str | None
    lead: str | None
    guessed: bool = False


def with_declared_coords(dataset: xr.Dataset) -> xr.Dataset:
    """Make coordinates of what CF declares as such, which ``decode_coords=False`` does not."""
    every = (dataset.attrs, *(variable.attrs for variable in dataset.variables.values()))
    declared = {name for attrs in every for name in str(attrs.get("coordinates", "")).split()}
    names = [name for name in dataset.data_vars if name in declared]
    return dataset.set_coords(names) if names else dataset


def main_variable(dataset: xr.Dataset) -> xr.DataArray:
    """The largest of a result's parameters or coefficients. Variables that a user added lose."""
    dataset = with_declared_coords(dataset)
    prefixes = tuple(f"{family}_" for family in re.split("[-+]", str(dataset.attrs.get("model"))))
    own = [name for name in dataset.data_vars if str(name).startswith(prefixes)]
    return dataset[max(own or dataset.data_vars, key=lambda name: dataset.variables[name].ndim)]


def coordinate(obj: Labelled, name: object) -> xr.Variable:
    """A coordinate without the other coordinates that make ``obj[name]`` slow to build."""
    return obj.coords.variables[name]


def stated_attr(obj: Labelled, key: str) -> str | None:
    """The name or an attribute of the quantity. A result has its forecast's, as forecast_*."""
    if isinstance(obj, xr.Dataset):
        value = obj.attrs.get(f"forecast_{key}")
    else:
        value = obj.name if key == "name" else obj.attrs.get(key)
    return None if value in (None, "", "unknown") else str(value)


def _coords_where(obj: Labelled, test: Callable[[dict], bool]) -> list[str]:
    return [str(name) for name, coord in obj.coords.variables.items() if test(coord.attrs)]


def with_standard_name(obj: Labelled, standard_name: str) -> list[str]:
    """The coordinates that have this CF standard name."""
    return _coords_where(obj, lambda attrs: attrs.get("standard_name") == standard_name)


def _named(present: Iterable[object], usual: Iterable[str]) -> list[str]:
    by_lower_case = {str(name).lower(): str(name) for name in present}
    return [by_lower_case[name] for name in usual if name in by_lower_case]


def _first(obj: Labelled, *candidates: list[str]) -> str | None:
    """The best name of the first list that has one: a dimension beats other coordinates."""
    for names in candidates:
        if names:
            return min(names, key=lambda name: name not in obj.dims)
    return None


def _marks_members(attrs: dict) -> bool:
    return (
        attrs.get("standard_name") == "realization"
        or attrs.get("axis") == "E"
        or attrs.get("_CoordinateAxisType") == "Ensemble"
        or "ensemble_size" in attrs
    )


def find_member(obj: Labelled) -> str | None:
    """The dimension, or else the scalar coordinate, that labels ensemble members."""
    marked = _coords_where(obj, _marks_members)
    along = sorted(
        {str(coordinate(obj, name).dims[0]) for name in marked if coordinate(obj, name).ndim == 1}
    )
    dims = along or _named(obj.dims, MEMBER_NAMES)
    if len(dims) > 1:
        raise InputError(
            f"Several dimensions look like ensemble members: {dims}. Stack them into one, or "
            "name one with ",
            by_set_axes(member=...),
            ".",
        )
    scalars = [
        name
        for name in marked + _named(obj.coords, MEMBER_NAMES)
        if coordinate(obj, name).ndim == 0
    ]
    return _first(obj, dims, scalars)


def find_time_names(obj: Labelled) -> TimeNames:
    """Which coordinates hold issue time, valid time and lead.

    A "plain" time is one whose name, such as ``time`` or ``date``, does not say which it is.
    """
    lead = _first(obj, with_standard_name(obj, "forecast_period"), _named(obj.coords, LEAD_NAMES))
    issue = _first(
        obj, with_standard_name(obj, "forecast_reference_time"), _named(obj.coords, ISSUE_NAMES)
    )
    others = [name for name in obj.coords if name not in (issue, lead)]
    stated_valid = [name for name in with_standard_name(obj, "time") if name in others]
    valid = _first(obj, _named(stated_valid, VALID_NAMES), stated_valid)
    if valid in (None, "time"):
        valid = _first(obj, _named(others, VALID_NAMES), stated_valid)

    unclaimed = [name for name in others if name != valid]
    dated = [
        str(name)
        for name in unclaimed
        if name in obj.dims and coordinate(obj, name).dtype.kind == "M"
    ]
    plain = _first(obj, _named(unclaimed, PLAIN_TIME_NAMES), dated)
    if plain is None or (issue and valid):
        return TimeNames(issue, valid, lead)
    if valid:
        return TimeNames(plain if lead or coordinate(obj, valid).ndim > 1 else None, valid, lead)
    if issue or lead is None:
        return TimeNames(issue, plain, lead)
    is_issue, guessed = _plain_time_is_issue(obj[plain], obj[lead])
    issue, valid = (plain, None) if is_issue else (None, plain)
    return TimeNames(issue, valid, lead, guessed)


def _plain_time_is_issue(time: xr.DataArray, lead: xr.DataArray) -> tuple[bool, bool]:
    """Whether a plain time beside a lead is the issue time, and whether that is a guess."""
    described = str(time.attrs.get("long_name", "")).lower()
    if re.search("valid|verif", described) or set(lead.dims) & set(time.dims):
        return False, False
    if lead.ndim or re.search("init|reference|issue", described):
        return True, False
    # Files that say "forecast_period" follow CF, where "time" is the valid time.
    return lead.name != "forecast_period", True


def _find_degrees(obj: Labelled, standard_name: str, direction: str, short: str) -> str | None:
    units = re.compile(rf"degrees?_?({direction}|{direction[0]})$", re.I)
    rotated = with_standard_name(obj, f"grid_{standard_name}")
    found = (
        with_standard_name(obj, standard_name)
        or _coords_where(obj, lambda attrs: bool(units.match(str(attrs.get("units", "")))))
        or _named(obj.coords, (standard_name, short, f"nav_{short}", f"x{short}"))
    )
    return _first(obj, [name for name in found if name not in rotated])


def find_latitude(obj: Labelled) -> str | None:
    """The coordinate of true (not rotated) latitude."""
    return _find_degrees(obj, "latitude", "north", "lat")


def find_longitude(obj: Labelled) -> str | None:
    """The coordinate of true (not rotated) longitude."""
    return _find_degrees(obj, "longitude", "east", "lon")


def is_vertical(obj: Labelled, dim: str) -> bool:
    """Whether a dimension or coordinate is a height, a pressure level or the like."""
    attrs = coordinate(obj, dim).attrs if dim in obj.coords else {}
    return (
        attrs.get("axis") == "Z"
        or "positive" in attrs
        or attrs.get("standard_name") in ("height", "altitude", "air_pressure", "depth")
        or bool(_VERTICAL_NAMES.match(dim))
    )


def _marks_location(attrs: dict) -> bool:
    return (
        attrs.get("axis") in ("X", "Y")
        or attrs.get("standard_name") in _HORIZONTAL_STANDARD_NAMES
        or attrs.get("cf_role") == "timeseries_id"
    )


def horizontal_dims(obj: Labelled, dims: Iterable[object]) -> list[str]:
    """Those of ``dims`` whose names or coordinates show that they span locations."""
    markers = [find_latitude(obj), find_longitude(obj), *_coords_where(obj, _marks_location)]
    marked = {dim for marker in markers if marker for dim in coordinate(obj, marker).dims}
    return [dim for dim in map(str, dims) if dim in marked or _LOCATION_NAMES.match(dim)]


def split_space(obj: Labelled, dims: Iterable[object]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Split ``dims`` into extra ones, such as height, and those that span the locations.

    Where no dimension is recognisably horizontal, all but the vertical ones are locations.
    """
    names = [str(dim) for dim in dims]
    location = horizontal_dims(obj, names) or [dim for dim in names if not is_vertical(obj, dim)]
    return tuple(dim for dim in names if dim not in location), tuple(location)


def is_lazy(coord: xr.Variable) -> bool:
    """Whether a coordinate is a Dask array. Asking for its ``chunks`` takes fifty times as long."""
    return not isinstance(coord, xr.IndexVariable) and isinstance(coord.data, da.Array)


def read_labels(coord: xr.Variable) -> xr.Variable:
    """A coordinate in memory. A lazy one is computed now, since building the graph needs it."""
    if not is_lazy(coord):
        return coord.to_base_variable()
    distributed = sys.modules.get("distributed")
    if distributed and distributed.futures_of(coord.data):
        return coord.compute()
    return coord.compute(scheduler="synchronous")
