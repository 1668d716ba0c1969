"""Open what the flags name, and bring it to the same periods and places."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import xarray as xr

from gridemos.cli import flags
from gridemos.cli.console import Console
from gridemos.cli.fields import open_field, split_named, static_field, variables_in
from gridemos.cli.flags import Given
from gridemos.cube.axes import find_axes
from gridemos.cube.cf.metadata import cases_of, with_sources
from gridemos.cube.cf.names import Labelled
from gridemos.cube.space.interpolation import at_stations
from gridemos.cube.space.locations import match_locations
from gridemos.cube.space.positions import is_grid, is_stations, space_of
from gridemos.cube.time.aggregation import deaccumulate, over_period
from gridemos.cube.time.periods import period_of
from gridemos.errors import InputError
from gridemos.fit.windows import select_runs
from gridemos.io.open import open_forecast, read_observations
from gridemos.io.results import open_result
from gridemos.io.store.contents import is_store
from gridemos.io.writing.paths import is_url, local_path, recorded_sources
from gridemos.io.writing.staging import Staging
from gridemos.model.predictors import BUILT_IN_NAMES

_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)

#: The attribute ``gridemos_product`` of a file of calibrated members, which is read as an ensemble.
MEMBERS = "members"
#: The same attribute of a file of other products.
PRODUCTS = "products"

_MOST_OBSERVED_BYTES_LOADED = 2**22
_MOST_BYTES_HELD = 2**28
_MADE_BY = {"coefficients": "fit", "prediction": "calibrate or predict"}


@dataclass(frozen=True)
class Cube:
    """An input as it was read (``raw``), and after interpolation and periods (``data``)."""

    raw: xr.DataArray
    data: xr.DataArray

    def at_runs(self, runs: Any) -> "Cube":
        data = at_runs(self.data, runs)
        return Cube(data if self.data is self.raw else self.raw, data)


class Inputs:
    """The input of one command."""

    def __init__(self, given: Given, console: Console) -> None:
        self._given, self._console = given, console
        #: Every file that was opened, so that no output replaces one.
        self.sources: list[str] = []
        self._period = flags.PERIOD.without("deaccumulate").pick(given)
        if self._period and "period" not in given:
            raise InputError(
                "The --period- flags describe a period. Give its length: --period 24h."
            )

    def pair(self, *, hold: bool = False) -> tuple[Cube, Cube]:
        """The forecast and the observations, at the same places."""
        forecast = self.forecast(self._given["forecast"], hold=hold)
        observed = self.observations(self._given["obs"], hold=hold)
        forecast = self.placed(forecast, observed.data)
        return forecast, self.placed(observed, forecast.data, "observations")

    def forecast(self, paths: Sequence[str], *, hold: bool = False) -> Cube:
        """``hold`` keeps a small forecast in memory, for work that reads it more than once."""
        self._console.progress("opening the forecast")
        reading = flags.MEMBERS_READING if "members" in self._given else flags.FORECAST_READING
        raw = open_forecast(paths, **reading.pick(self._given))
        return self._over_period(self._noted(raw), hold, totals=True)

    def observations(self, paths: Sequence[str], *, hold: bool = False) -> Cube:
        raw = self.raw_observations(paths)
        if raw.nbytes <= _MOST_OBSERVED_BYTES_LOADED:
            raw = raw.compute()
        return self._over_period(raw, hold, totals=bool(period_of(raw).lengths))

    def raw_observations(self, paths: Sequence[str]) -> xr.DataArray:
        self._console.progress("opening the observations")
        with self._console.prefixed(flags.OBSERVATION_READING.prefix):
            raw = read_observations(paths, **flags.OBSERVATION_READING.pick(self._given))
        return self._noted(raw)

    def result(self, path: str, kind: str) -> xr.Dataset:
        """Coefficients or a prediction, from a file or a daily store."""
        self._console.progress(f"opening the {kind}")
        in_store = kind == "coefficients" and is_store(local_path(path))
        result = open_result(path, part="coefficients" if in_store else None)
        if (found := _kind(result.attrs)) != kind:
            raise InputError(
                f"{path} holds no {kind}{f' (it holds: {found})' if found else ''}. "
                f"Give the output of gridemos {_MADE_BY[kind]}, or the store of gridemos update."
            )
        self.sources.append(path)
        return result

    def placed(self, cube: Cube, places: Labelled, what: str = "forecast") -> Cube:
        """``cube`` at ``places``, if it is on a grid and those are stations."""
        return Cube(cube.raw, self._at(cube.data, places, what))

    def with_heights(self, cube: Cube, path: str) -> Cube:
        """``cube`` with the height of the ground from a file, as a coordinate."""
        name = "surface_altitude"
        field = self._at(self._noted(open_field(name, path)), cube.data, "heights")
        if is_grid(cube.data) and not is_grid(field):
            raise InputError(f"The heights in {path} are at stations. Give those of the grid.")
        field = match_locations(field, cube.data, what="heights").variable.squeeze()
        if not set(field.dims) <= set(space_of(cube.data)[1]):
            raise InputError(f"The heights in {path} vary along {field.dims}. Give one a point.")
        attrs = {"standard_name": name, "units": field.attrs.get("units", "m")}
        return Cube(cube.raw, cube.data.assign_coords({name: (field.dims, field.data, attrs)}))

    def options(self, group: flags.Group, like: Labelled | None) -> dict[str, Any]:
        """The options of a group, with their fields opened at the places of ``like``."""
        options = group.pick(self._given)
        for option in options.keys() & {"predictors", "spread_predictors"}:
            options[option] = self.predictors(options[option], like)
        for option in filter(options.get, ("pool_labels", "by")):
            name, field = self._field(options[option], like, method="nearest")
            options[option] = name if field is None else field
        # A coordinate that is called area comes before the areas of the grid's cells.
        if (
            like is not None
            and "weights" in options
            and (options["weights"] != "area" or "area" in like.coords)
        ):
            name, field = self._field(options["weights"], like)
            if field is None and name not in like.coords:
                raise InputError(
                    f"The forecast has no coordinate {name!r} to weigh by. Choose from "
                    f"{list(like.coords)}, or give a file: --weights NAME=FILE."
                )
            options["weights"] = like[name] if field is None else field
        if "search" in options:
            options["search"] = dict(options["search"])
        return options

    def predictors(self, items: Sequence[str], like: Labelled | None) -> Any:
        found = [each for item in items for each in self._predictors_of(item, like)]
        fields = dict(found)
        if len(fields) < len(found):
            raise InputError(f"A name is repeated among the predictors {', '.join(items)}.")
        return list(fields) if all(field is None for field in fields.values()) else fields

    def _predictors_of(
        self, text: str, like: Labelled | None
    ) -> list[tuple[str, xr.DataArray | None]]:
        """A file without a name gives all its fields, and a name may be in the forecast's files."""
        if split_named(text)[0] is not None:
            return [self._field(text, like)]
        if "." in text or "/" in text:
            if names := variables_in(text):
                return [self._field(f"{name}={text}", like) for name in names]
        elif like is not None and text not in like.coords and text not in BUILT_IN_NAMES:
            field = self._in_forecast_files(text)
            if field is not None:
                return [(text, self._at(self._noted(field), like, f"field {text}"))]
        return [self._field(text, like)]

    def _in_forecast_files(self, name: str) -> xr.DataArray | None:
        """None if the variable is not there. The model then says what the name may be."""
        if not (paths := self._given.get("forecast")):
            return None
        layout = flags.FORECAST_READING.without("variable", "units", "mean", "sd").pick(self._given)
        if name in variables_in(paths) and (static := static_field(name, paths)) is not None:
            return static
        # A field without members cannot be read with --member.
        for reading in (layout, {k: v for k, v in layout.items() if k != "member"}):
            with suppress(InputError):
                return open_forecast(paths, variable=name, **reading)
        return None

    def _field(
        self, text: str, like: Labelled | None, **how: Any
    ) -> tuple[str, xr.DataArray | None]:
        name, path = split_named(text)
        if name is None:
            if "." in text or "/" in text:
                raise InputError(f"A field in a file needs a name, as in height={text}.")
            return text, None
        field = self._noted(open_field(name, path))
        return name, field if like is None else self._at(field, like, f"field {name}", **how)

    def _noted(self, array: xr.DataArray) -> xr.DataArray:
        self.sources += recorded_sources(array)
        return array

    def _over_period(self, raw: xr.DataArray, hold: bool, *, totals: bool) -> Cube:
        if hold and is_small(raw):
            raw = raw.persist()
        data = deaccumulate(raw) if totals and self._given.get("deaccumulate") else raw
        return Cube(raw, over_period(data, **self._period) if self._period else data)

    def _at(self, array: xr.DataArray, places: Labelled, what: str, **how: Any) -> xr.DataArray:
        if not is_grid(array) or is_grid(places):
            return array
        if what != "forecast" and not is_stations(places):
            return array
        how = {"method": "bilinear"} | flags.INTERPOLATION.pick(self._given) | how
        placed = at_stations(array, places, **how)
        self._console.note(f"Interpolating the gridded {what} to the stations ({how['method']}).")
        return with_sources(placed, array)


def is_small(array: xr.DataArray) -> bool:
    """Whether ``hold`` keeps this in memory."""
    return array.nbytes <= _MOST_BYTES_HELD


def at_runs(obj: _Labelled, runs: Any) -> _Labelled:
    """The runs that ``--runs`` asks for."""
    if runs is None:
        return obj
    axes = find_axes(obj)
    positions = select_runs(cases_of(obj), axes, runs)
    return obj.isel({axes.run: positions}) if axes.run else obj


def stored_kind(path: str) -> str | None:
    """The kind of result at ``path``, `MEMBERS` or `PRODUCTS`; None for any other data."""
    if is_store(local_path(path)) or is_store(local_path(path).parent):
        return "prediction"
    suffix = Path(path).suffix.lower()
    if suffix not in (".nc", ".nc4", ".zarr"):
        return None
    if is_url(path):
        with suppress(InputError), open_result(path) as result:
            return _kind(result.attrs)
        return None
    options = {"engine": "zarr", "consolidated": False} if suffix == ".zarr" else {}
    try:
        with xr.open_dataset(path, decode_cf=False, **options) as stored:  # type: ignore[arg-type]
            attrs = stored.attrs
    except (OSError, ValueError, KeyError, RuntimeError):
        # Leave the error to open_result if a write was interrupted, and else to the readers.
        return "prediction" if Staging(local_path(path)).folder.exists() else None
    return _kind(attrs)


def _kind(attrs: Mapping[Any, Any]) -> str | None:
    return attrs.get("gridemos_kind", attrs.get("gridemos_product"))
