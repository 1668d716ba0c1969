"""The quantity that a cube holds, and the labels that its results inherit."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from gridemos.cube.axes import MOMENT_PAIR, STATISTIC, Axes, find_axes
from gridemos.cube.cf.bounds import fold_bounds, unfold_bounds
from gridemos.cube.cf.names import Labelled, coordinate, find_member, main_variable, stated_attr
from gridemos.cube.cf.quantities import DIFFERENCE, Kind, Known
from gridemos.cube.cf.units import conversion, convert, measure, recognise, says_speed, stated
from gridemos.cube.remedies import SET_UNITS
from gridemos.errors import InputError, Option, warn

#: Results are written in format 1 unless the first release would misread them: see `format_number`.
FORMAT_VERSION, NEWEST_FORMAT = 1, 2
_FORMAT_1_FAMILIES = {"tn", "ln", "gev", "tgev", "normal"}
_MODELS = ("coefficients", "statistics")
#: Attributes that the first release ignores, and the kinds of result that it then gets wrong.
#: It would continue a store from the table of statistics, which records the model.
FORMAT_2_ATTRS = {
    "limits": ("prediction", *_MODELS),
    "power": ("prediction", *_MODELS),
    "spread_link": _MODELS,
    "estimator": _MODELS,
    "deterministic": _MODELS,
    "refit_every": ("statistics",),
}
#: In an encoding: the files that the data came from, which no writer may replace.
SOURCES = "gridemos_sources"
#: The attribute that marks members drawn from a predictive distribution, and names its model.
DRAWN_FROM = "emos_model"

_COMPONENT = re.compile(
    r"(east|north|west|south|up|down)ward|zonal|meridional|component|vertical velocity"
    r"|\b(\d*[uvw](\d+[mn]?)?|[uv](grd|wnd|wind|as|a|gust)\d*m?|[xy] wind)\b"
)
_CF_ATTRS = ("units", "standard_name", "long_name", "cell_methods")
# The kind of a quantity whose names say nothing, by what its units measure, and whether that is
# an assumption.
_KIND_BY_MEASURE = {
    "speed": (Kind.SPEED, False),
    "temperature": (Kind.UNBOUNDED, False),
    "pressure": (Kind.UNBOUNDED, False),
    "angle": (Kind.DIRECTION, True),
    "water_rate": (Kind.AMOUNT, True),
}
_KIND_BY_UNITS = {
    None: (Kind.SPEED, True),
    "mm": (Kind.AMOUNT, True),
    "kg m-2": (Kind.AMOUNT, True),
    "%": (Kind.FRACTION, True),
    "okta": (Kind.FRACTION, False),
}
_KIND_IN_WORDS = {
    Kind.UNBOUNDED: "a quantity without limits",
    Kind.SPEED: "a speed, which cannot be negative",
    Kind.AMOUNT: "an amount that is often zero, as rain is",
    Kind.FRACTION: "a fraction between none and all, as cloud cover is",
    Kind.DIRECTION: "a direction",
}

Result = TypeVar("Result", xr.DataArray, xr.Dataset)


@dataclass(frozen=True)
class Quantity:
    """What was forecast. A field is None where the input did not say."""

    name: str | None = None
    units: str | None = None
    standard_name: str | None = None
    long_name: str | None = None
    cell_methods: str | None = None
    #: The values stand for a distribution, so a negative one can be real, as under a GEV.
    drawn: bool = False

    def to_attrs(self) -> dict[str, str]:
        """As the attributes of a Dataset of coefficients or predictive parameters."""
        named = {"name": self.name} if self.name else {}
        return {f"forecast_{key}": value for key, value in (named | self.variable_attrs()).items()}

    def variable_attrs(self) -> dict[str, str]:
        """As the attributes of a variable that holds the quantity itself."""
        return {key: value for key in _CF_ATTRS if (value := getattr(self, key))}

    @property
    def label(self) -> str:
        """The quantity in words."""
        return self.long_name or (self.standard_name or self.name or "forecast").replace("_", " ")

    @cached_property
    def known(self) -> Known | None:
        """Its row in the table of quantities."""
        return recognise(self.name, self.standard_name, self.long_name, self.units)

    @cached_property
    def _kind(self) -> tuple[Kind, bool]:
        if self.known:
            return self.known.kind, False
        if can_be_negative(self):
            return Kind.UNBOUNDED, False
        by_units = _KIND_BY_UNITS.get(stated(self.units), (Kind.UNBOUNDED, True))
        return _KIND_BY_MEASURE.get(measure(self.units), by_units)

    @property
    def kind(self) -> Kind:
        """What values it takes: by its names, or else by its units."""
        return self._kind[0]

    @property
    def kind_assumed(self) -> bool:
        """Whether neither names nor units settle the kind."""
        return self._kind[1]

    @property
    def kind_in_words(self) -> str:
        return _KIND_IN_WORDS[self.kind]

    @property
    def limits(self) -> tuple[float | None, float | None]:
        """Its natural limits, in its units. None where it has none, or the units do not tell."""
        if self.kind is Kind.FRACTION:
            whole = conversion("1", self.units or "") if stated(self.units) else None
            return 0.0, round(whole[0], 9) if whole else None
        return (0.0 if self.kind in (Kind.SPEED, Kind.AMOUNT) else None), None

    def refuse_direction(self, treated: str, *, warn_only: bool = False) -> None:
        """Refuse to treat a direction as a number on a line. If only its units tell, warn.

        ``warn_only`` is for results that are right as long as the values keep away from north.
        """
        if self.kind is Kind.DIRECTION:
            reason = (
                f"cannot be {treated} as a plain number: 355 and 5 degrees would be 350 apart. "
                "Use the eastward and northward components instead."
            )
            if self.kind_assumed:
                warn(f"{self.label!r} is in {self.units}. If it is a direction, it {reason}")
            elif warn_only:
                warn(f"{self.label!r} is a direction, which near north {reason}")
            else:
                raise InputError(f"{self.label!r} is a direction, which {reason}")

    def warn_of_assumed_kind(self) -> None:
        """Say so, where a model is chosen by a kind that is not certain."""
        units = f"in {self.units}" if stated(self.units) else "with no units"
        if self.kind_assumed:
            warn(
                f"{self.label!r} {units} is no known quantity, so it was taken for "
                f"{self.kind_in_words}. Give it a CF standard_name and units, or choose ",
                Option("model", ...),
                ".",
            )
        elif self.kind is Kind.FRACTION and self.limits[1] is None:
            warn(
                f"{self.label!r} {units} is a fraction whose upper limit could be 1, 8 or 100, so "
                "none was assumed. ",
                SET_UNITS,
                " to say whether it is in 1, okta or %.",
            )


def quantity_of(obj: Labelled | Quantity) -> Quantity:
    """The quantity of an ensemble, or of a Dataset of coefficients or predictive parameters."""
    return obj if isinstance(obj, Quantity) else _read_quantity(obj)


def _read_quantity(obj: Labelled) -> Quantity:
    name, units, standard_name, long_name, cell_methods = (
        stated_attr(obj, key) for key in ("name", *_CF_ATTRS)
    )
    drawn = DRAWN_FROM in obj.attrs or MOMENT_PAIR in obj.dims
    return Quantity(name, units, standard_name, long_name, cell_methods, drawn)


def describing_words(obj: Labelled | Quantity) -> str:
    """The standard name (or else the long name) and the variable's name, as lower-case words."""
    quantity = quantity_of(obj)
    names = [quantity.standard_name or quantity.long_name, quantity.name]
    return " ".join(filter(None, names)).lower().replace("_", " ")


def is_difference(obj: Labelled | Quantity) -> bool:
    """Whether the quantity is an anomaly, a tendency or the like, whose range is not the usual."""
    return bool(re.fullmatch(DIFFERENCE, describing_words(obj)))


def can_be_negative(obj: Labelled | Quantity) -> bool:
    """Whether units or names show that the quantity has a sign, as degC and wind components do."""
    quantity = quantity_of(obj)
    units, words = stated(quantity.units), describing_words(quantity)
    if (units or "").endswith(("degC", "degF")) or is_difference(quantity):
        return True
    if quantity.known and quantity.known.kind in (Kind.AMOUNT, Kind.FRACTION):
        return False
    return bool(_COMPONENT.search(words)) and not says_speed(words)


def in_units_of(values: Any, like: Labelled | Quantity) -> Any:
    """A DataArray that states units, converted to those of ``like``. Anything else as it is."""
    if isinstance(values, xr.DataArray) and stated(values.attrs.get("units")):
        quantity = quantity_of(like)
        return convert(values, quantity.units, quantity.known)
    return values


def format_number(attrs: Mapping[Any, Any]) -> int:
    """The lowest format whose readers understand a result with these attributes."""
    kind = attrs.get("gridemos_kind")
    families = set(str(attrs.get("model", "tn")).split("-"))
    new_family = kind in ("prediction", *_MODELS) and not families <= _FORMAT_1_FAMILIES
    misread = any(name in attrs and kind in kinds for name, kinds in FORMAT_2_ATTRS.items())
    return 2 if new_family or misread else FORMAT_VERSION


def check_format(attrs: Mapping[Any, Any]) -> None:
    """Refuse what a newer release wrote."""
    version = int(attrs.get("gridemos_format", FORMAT_VERSION))
    if version > NEWEST_FORMAT:
        raise InputError(
            f"This data has gridemos_format = {version}, and this release reads formats up to "
            f"{NEWEST_FORMAT}. Upgrade gridemos."
        )


def grid_mapping_of(obj: Labelled) -> str | None:
    """The name of the grid mapping that ``obj`` carries."""
    carried = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    for array in _data_variables(obj):
        name = array.attrs.get("grid_mapping", array.encoding.get("grid_mapping"))
        if name in carried:
            return str(name)
    # Arithmetic drops attributes but keeps the coordinate.
    return next((str(name) for name in carried if "grid_mapping_name" in carried[name].attrs), None)


def cases_of(
    source: Labelled, axes: Axes | None = None, quantity: Quantity | None = None
) -> xr.DataArray:
    """A template that has the dimensions, coordinates and quantity of the cases, and no data.

    ``axes`` and ``quantity`` are those of ``source``, if they are known already.
    """
    quantity, mapping = quantity or quantity_of(source), grid_mapping_of(source)
    if isinstance(source, xr.Dataset):
        obj = main_variable(fold_bounds(source.set_coords(mapping) if mapping else source))
    else:
        obj = source
    member = (axes and axes.member) or find_member(obj)
    others = {member, STATISTIC} & set(obj.dims)
    coords = obj.coords.variables
    unwanted = [name for name in coords if name == member or others & set(coords[name].dims)]
    # A shallow copy, for a new DataArray would copy each coordinate and take several times as long.
    cases = obj.drop_vars(unwanted).copy(False, np.broadcast_to(np.float32("nan"), obj.shape))
    cases = cases.isel(dict.fromkeys(others, 0)) if others else cases
    cases.name, cases.encoding = quantity.name, {}
    cases.attrs = quantity.variable_attrs() | ({"grid_mapping": mapping} if mapping else {})
    return with_sources(cases, source)


def with_dimension(coords: xr.Coordinates, labels: xr.Variable) -> xr.Coordinates:
    """Add the labels of a new dimension, without the alignment that ``assign_coords`` pays for."""
    added = xr.Coordinates({labels.dims[0]: labels})
    return xr.Coordinates(
        {**coords.variables, **added.variables}, {**coords.xindexes, **added.xindexes}
    )


def with_sources(result: Result, *inputs: Labelled) -> Result:
    """Note on ``result`` the files that its inputs came from."""
    paths = [*_sources_of(result), *(path for each in inputs for path in _sources_of(each))]
    if paths:
        result.encoding[SOURCES] = list(dict.fromkeys(paths))
    return result


def _sources_of(obj: Labelled) -> list[str]:
    return list(filter(None, (*obj.encoding.get(SOURCES, ()), obj.encoding.get("source"))))


def case_chunks(obj: Labelled) -> dict[str, tuple[int, ...]]:
    """The Dask chunks of the data, whatever those of its coordinates; empty for NumPy."""
    array = main_variable(obj) if isinstance(obj, xr.Dataset) else obj
    return {str(dim): sizes for dim, sizes in array.variable.chunksizes.items()}


def finish(result: Result, like: Labelled, axes: Axes | None = None) -> Result:
    """Point ``result`` at the grid mapping of ``like``, and give a Dataset its CF bounds."""
    mapping = grid_mapping_of(like)
    result = unfold_bounds(result) if isinstance(result, xr.Dataset) else result.copy(deep=False)
    result = with_sources(result, like)
    if mapping is None:
        return result
    location = set((axes or find_axes(like)).location)
    arrays = _data_variables(result)
    mapped = [array for array in arrays if location <= set(array.dims)]
    for array in mapped:
        array.attrs["grid_mapping"] = mapping
    if not mapped:
        return result.drop_vars(mapping, errors="ignore")
    wanted = like.variables[mapping] if isinstance(like, xr.Dataset) else coordinate(like, mapping)
    if mapping in result.coords and coordinate(result, mapping).identical(wanted):
        return result
    return result.assign_coords({mapping: wanted})


def _data_variables(obj: Labelled) -> list[xr.Variable]:
    if isinstance(obj, xr.Dataset):
        return [obj.variables[name] for name in obj.data_vars]
    return [obj.variable]


def flag_attrs(meanings: Mapping[int, str], long_name: str) -> dict[str, Any]:
    """The attributes of a CF flag variable of type int8."""
    return {
        "long_name": long_name,
        "flag_values": np.array(list(meanings), "i1"),
        "flag_meanings": " ".join(meanings.values()),
    }
