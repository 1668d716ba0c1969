"""The quantity that a cube holds, and the labels that its results inherit."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from gridemos.cube.axes import STATISTIC, Axes, find_axes
from gridemos.cube.cf.bounds import fold_bounds, unfold_bounds
from gridemos.cube.cf.names import Labelled, coordinate, find_member, main_variable
from gridemos.cube.cf.units import convert, stated
from gridemos.errors import InputError

FORMAT_VERSION = 1
#: In an encoding: the files that the data came from, which no writer may replace.
SOURCES = "gridemos_sources"
#: The attribute that marks members drawn from a predictive distribution, and names its model.
DRAWN_FROM = "emos_model"

_CF_ATTRS = ("units", "standard_name", "long_name")
_COMPONENT = re.compile(
    r"(east|north|west|south|up|down)ward|zonal|meridional|component|vertical velocity"
    r"|\b(\d*[uvw](\d+[mn]?)?|[uv](grd|wnd|wind|as|a|gust)\d*m?|[xy] wind)\b"
)
_DIFFERENCE = re.compile(r"\b(anomaly|anomalies|difference|tendency|change|bias|error|shear)\b")

Result = TypeVar("Result", xr.DataArray, xr.Dataset)


@dataclass(frozen=True)
class Quantity:
    """What was forecast. A field is None where the input did not say."""

    name: str | None = None
    units: str | None = None
    standard_name: str | None = None
    long_name: str | None = None
    #: The values are draws from a distribution, so a negative one can be real, as under a GEV.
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


def quantity_of(obj: Labelled | Quantity) -> Quantity:
    """The quantity of an ensemble, or of a Dataset of coefficients or predictive parameters."""
    return obj if isinstance(obj, Quantity) else _read_quantity(obj)


def _read_quantity(obj: Labelled) -> Quantity:
    if isinstance(obj, xr.Dataset):
        given = [obj.attrs.get(f"forecast_{key}") for key in ("name", *_CF_ATTRS)]
    else:
        given = [obj.name, *map(obj.attrs.get, _CF_ATTRS)]
    name, units, standard_name, long_name = (
        None if value in (None, "", "unknown") else str(value) for value in given
    )
    return Quantity(name, units, standard_name, long_name, drawn=DRAWN_FROM in obj.attrs)


def describing_words(obj: Labelled | Quantity) -> str:
    """The standard name (or else the long name) and the variable's name, as lower-case words."""
    quantity = quantity_of(obj)
    names = [quantity.standard_name or quantity.long_name, quantity.name]
    return " ".join(filter(None, names)).lower().replace("_", " ")


def is_difference(obj: Labelled | Quantity) -> bool:
    """Whether the quantity is an anomaly, a tendency or the like, whose range is not the usual."""
    return bool(_DIFFERENCE.search(describing_words(obj)))


def can_be_negative(obj: Labelled | Quantity) -> bool:
    """Whether units or names show that the quantity has a sign, as degC and wind components do."""
    quantity = quantity_of(obj)
    units, words = stated(quantity.units), describing_words(quantity)
    if units in ("degC", "degF") or is_difference(quantity):
        return True
    # A speed worked out from components often keeps the name of one of them.
    says_speed = "speed" in words and "component" not in words
    return bool(_COMPONENT.search(words)) and not says_speed


def in_units_of(values: Any, like: Labelled | Quantity) -> Any:
    """A DataArray that states units, converted to those of ``like``. Anything else as it is."""
    if isinstance(values, xr.DataArray) and stated(values.attrs.get("units")):
        return convert(values, quantity_of(like).units)
    return values


def check_format(attrs: Mapping[Any, Any]) -> None:
    """Refuse what a newer release wrote."""
    version = int(attrs.get("gridemos_format", FORMAT_VERSION))
    if version > FORMAT_VERSION:
        raise InputError(
            f"This data has gridemos_format = {version}, and this release reads formats up to "
            f"{FORMAT_VERSION}. Upgrade gridemos."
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
