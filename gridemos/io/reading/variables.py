"""Which variable to read: the only one, the one named, or wind speed from its components."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from gridemos.cube.cf.names import ISSUE_NAMES, LEAD_NAMES, MEMBER_NAMES, VALID_NAMES
from gridemos.cube.cf.units import convert, is_speed, stated
from gridemos.cube.cf.valid_range import mask_implausible
from gridemos.errors import Either, InputError, Option
from gridemos.io.reading.request import listing, split_names

SPEED = "wind_speed"
#: The attribute of a GRIB variable that joins several ranges: the names that its messages have.
OWN_NAMES = "names_in_grib"

_COORDINATE_STANDARD_NAMES = {
    "time", "forecast_reference_time", "forecast_period", "realization", "latitude", "longitude",
    "platform_id", "platform_name",
}  # fmt: skip
_COORDINATE_NAMES = re.compile(
    "|".join((*ISSUE_NAMES, *VALID_NAMES, *LEAD_NAMES, *MEMBER_NAMES))
    + r"|time\d*|times|xtime|lat|lon|latitude|longitude|(station|site|wmo)(_?(id|name|number))?",
    re.I,
)
_AUXILIARY_ATTRS = ("flag_values", "flag_masks", "sample_dimension", "instance_dimension")
SITE_NAMES = re.compile("(station_|surface_)?(alt|altitude|elev|elevation|height)", re.I)
_EASTWARD = re.compile(
    r"(?<![a-z])(u(?=as|grd|wnd|wind|a$|gust|[^a-z]|$)|x(?=_?wind)|eastward)", re.I
)
_NORTHWARD = {"u": "v", "U": "V", "x": "y", "X": "Y", "eastward": "northward"}
# ECMWF names an extreme after its range, which grows with the lead: fg10, fg10_3, mx2t6.
_NAMED_BY_RANGE = re.compile(r"(?:p?10fg|fg10|fg310)(?:_?(?:3|6|24))?|(m[nx]2t)(?:3|6|24)?")
_STANDARD_PAIRS = {"eastward_wind": "northward_wind", "x_wind": "y_wind"}


def name_without_range(name: str) -> str | None:
    """The name that the ranges of one extreme share; None for any other variable."""
    named = _NAMED_BY_RANGE.fullmatch(name)
    return (named[1] or "fg10") if named else None


def with_coordinates(dataset: xr.Dataset, named: Sequence[str]) -> xr.Dataset:
    """Make coordinates of the labels that a file stores as ordinary variables."""
    most_dims = max((array.ndim for array in dataset.data_vars.variables.values()), default=0)
    labels = [
        name
        for name, array in dataset.data_vars.variables.items()
        if array.attrs.get("standard_name") in _COORDINATE_STANDARD_NAMES
        or "cf_role" in array.attrs
        # verif calls its forecasts "ensemble".
        or (_COORDINATE_NAMES.fullmatch(str(name)) and (array.ndim < 2 or name not in MEMBER_NAMES))
        or (SITE_NAMES.fullmatch(str(name)) and array.ndim < min(most_dims, 2))
        or name in named
    ]
    return dataset.set_coords(labels) if labels else dataset


def candidates_in(dataset: xr.Dataset) -> dict[str, dict]:
    """The attributes of each variable that holds numbers."""
    referred_to = {
        word.rstrip(":")
        for variable in dataset.variables.values()
        for key in ("bounds", "grid_mapping", "ancillary_variables", "formula_terms")
        for word in str(variable.attrs.get(key, variable.encoding.get(key, ""))).split()
    }
    numeric = {
        str(name): variable
        for name, variable in dataset.data_vars.variables.items()
        if variable.dtype.kind in "bfiu" and "grid_mapping_name" not in variable.attrs
    }
    # A land mask or a model constant lacks the dimensions of time and members.
    case_dims = {dim for dim in dataset.dims if _COORDINATE_NAMES.fullmatch(str(dim))}
    case_dims -= {"lat", "lon", "latitude", "longitude", "station", "site"}
    return {
        name: variable.attrs
        | {
            "auxiliary": name in referred_to
            or "auxiliary" in variable.attrs
            or variable.dtype.kind == "b"
            or (case_dims and not case_dims & set(variable.dims))
            or (variable.ndim == 0 and len(numeric) > 1)
            or any(key in variable.attrs for key in _AUXILIARY_ATTRS)
            or str(variable.attrs.get("standard_name")).endswith("_direction")
        }
        for name, variable in numeric.items()
    }


def choose(found: Mapping[str, Mapping], wanted: str | Sequence[str] | None) -> tuple[str, ...]:
    """The name of one variable, or of the two components of the wind."""
    main = [name for name, attrs in found.items() if not attrs.get("auxiliary")] or list(found)
    pairs = _wind_pairs({name: found[name] for name in main})
    paired = {name for pair in pairs for name in pair}
    choices: list[tuple[str, ...]] = [*pairs, *((name,) for name in main if name not in paired)]
    if not choices:
        raise InputError(
            "Found no variable that holds numbers. Groups are not searched: ",
            Either(
                "open one with xarray.open_dataset(..., group=...) and pass that.",
                "copy one to a file of its own.",
            ),
        )
    if wanted is not None:
        names = [wanted] if isinstance(wanted, str) and wanted in found else split_names(wanted)
        names = [_as_spelt(name, found) for name in names]
        common, *others = {name_without_range(name) for name in names} or {None}
        if names[1:] and common and not others:  # two ranges of a gust are no wind components
            names = [common]
        if len(set(names)) == len(names) in (1, 2) and all(name in found for name in names):
            _check_components(names, found)
            return tuple(names)
        matching = [(name,) for name in main if [found[name].get("standard_name")] == names]
        matching = matching or (pairs if names == [SPEED] else [])  # type: ignore[assignment]
        if not matching:
            raise InputError(
                Option("variable", wanted),
                f" is not there. Choose from: {_quoted(choices, found)}.",
            )
        choices = list(matching)
    if len(choices) > 1:
        raise several_variables(_quoted(choices, found))
    return choices[0]


def check_moment(option: str | None, wanted: object, chosen: Sequence[str]) -> None:
    """Refuse an sd of wind speed that would be worked out from those of components."""
    if option == "sd" and chosen[1:]:
        raise InputError(
            Option(option, wanted),
            " names wind components, but the spread of the speed does not follow from theirs.",
        )


def several_variables(choices: str) -> InputError:
    return InputError(
        "Several variables could be meant. Choose with ", Option("variable", ...), f": {choices}."
    )


def speed_from(east: xr.DataArray, north: xr.DataArray, *, observed: bool) -> xr.DataArray:
    """Wind speed from components that have the same coordinates and units."""
    if observed:  # a sentinel such as -99 in a component would pass as a speed
        east, north = (
            part.copy(
                deep=False, data=mask_implausible(part.assign_attrs(standard_name="x_wind")).data
            )
            for part in (east, north)
        )
    described = f"{east.name} {east.attrs.get('standard_name')} {east.attrs.get('long_name')}"
    name = "wind_speed_of_gust" if "gust" in described.lower() else SPEED
    speed = east.copy(deep=False, data=np.hypot(east.data, north.data)).rename(name)
    kept = {
        key: east.attrs[key]
        for key in ("units", "grid_mapping", "cell_methods")
        if key in east.attrs
    }
    speed.attrs = {"standard_name": name, "long_name": name.replace("_", " "), **kept}
    return speed


def speed_on_one_grid(east: xr.DataArray, north: xr.DataArray, *, observed: bool) -> xr.DataArray:
    """`speed_from` for components that may differ in units and in the order of dimensions."""
    if set(east.dims) != set(north.dims):
        raise InputError(f"{east.name} and {north.name} are on different grids. Bring them to one.")
    north = convert(north, east.attrs.get("units")).transpose(*east.dims)
    return speed_from(east, north, observed=observed)


def _as_spelt(name: str, found: Mapping[str, Mapping]) -> str:
    similar = [other for other in found if other.lower() == name.lower()]
    return similar[0] if len(similar) == 1 else name


def _may_be_wind(attrs: Mapping) -> bool:
    return stated(attrs.get("units")) is None or is_speed(attrs["units"])


def _check_components(names: list[str], found: Mapping[str, Mapping]) -> None:
    if len(names) == 2 and not all(_may_be_wind(found[name]) for name in names):
        raise InputError(
            "Two names in ",
            Option("variable"),
            f" are the components of the wind, but {listing(names)} are not "
            "both speeds. Give one name.",
        )


def _wind_pairs(found: Mapping[str, Mapping]) -> list[tuple[str, str]]:
    winds = {name: attrs for name, attrs in found.items() if _may_be_wind(attrs)}
    pairs = []
    for name in winds:
        partner = _EASTWARD.sub(lambda match: _NORTHWARD.get(match[0], match[0]), name, count=1)
        if partner != name and partner in winds:
            pairs.append((name, partner))
    for standard_names in _STANDARD_PAIRS.items():
        east, north = (
            [name for name, attrs in winds.items() if attrs.get("standard_name") == standard_name]
            for standard_name in standard_names
        )
        if len(east) == len(north) == 1 and (east[0], north[0]) not in pairs:
            pairs.append((east[0], north[0]))
    return pairs


def _quoted(choices: Sequence[tuple[str, ...]], found: Mapping[str, Mapping]) -> str:
    entries = []
    for names in choices:
        joined = sorted(set(found[names[0]].get(OWN_NAMES, ())) - set(names))
        note = " (wind speed)" if names[1:] else f" (with {listing(joined)})" if joined else ""
        entries.append(f'"{",".join(names)}"{note}')
    return listing(entries, limit=60)
