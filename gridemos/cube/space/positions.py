"""Where the locations of a cube are: its spatial dimensions, grid axes and positions on Earth."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gridemos.cube.axes import STATISTIC
from gridemos.cube.cf import names
from gridemos.cube.cf.metadata import grid_mapping_of
from gridemos.cube.cf.names import Labelled, coordinate, find_latitude, find_longitude, read_labels
from gridemos.cube.cf.units import conversion, stated
from gridemos.cube.remedies import by_xarray
from gridemos.errors import InputError, warn

EARTH_RADIUS_KM = 6371.0

Dims = tuple[str, ...]

_TIME_DIMS = {*names.PLAIN_TIME_NAMES, *names.ISSUE_NAMES, *names.VALID_NAMES, *names.LEAD_NAMES}
_MESH_DIMS = re.compile(r"(values|n?cells?|n?nodes?|n?faces?|ncol|rgrid)(_?\d+)?$", re.I)
_STATION_NAMES = re.compile(r"(station|site|location|stn)s?_?(id|code|number|no|name)?$", re.I)
_GROUND = ("surface_altitude", "altitude", "height_above_mean_sea_level")
_HEIGHT_NAMES = re.compile(
    r"((station|site|surface|terrain)_?)?(alt|altitude|elev|elevation|height)|orog(raphy)?|hsurf",
    re.I,
)
_METRES = re.compile(r"gpm|m(et(er|re)s?)?[ _]?(a\.?m?\.?s\.?l\.?|msl|above .*)", re.I)
_AXIS_NAMES = {
    "y": re.compile(r"(yc?|j|rlat|rows?|south_north|northing)(_?\d+)?$", re.I),
    "x": re.compile(r"(xc?|i|rlon|cols?|columns?|west_east|easting)(_?\d+)?$", re.I),
}
_AXIS_STANDARD_NAMES = {
    "y": ("projection_y_coordinate", "grid_latitude"),
    "x": ("projection_x_coordinate", "grid_longitude"),
}


@dataclass(frozen=True, eq=False)
class GridAxis:
    """One dimension of a grid. Lengths are in metres where the coordinate has units."""

    dim: str
    size: int
    xy: str | None  # "x" or "y"
    values: np.ndarray | None
    geographic: bool
    cyclic: bool  # a longitude, true or rotated


def is_scalar(obj: Labelled, name: Hashable) -> bool:
    """Whether ``obj`` has this coordinate with no dimension, as selecting one label leaves it."""
    return name in obj.coords and coordinate(obj, name).ndim == 0


def space_of(obj: Labelled, ignore: Any = ()) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The extra and the location dimensions of forecasts, observations or coefficients."""
    times = [name for name in names.find_time_names(obj)[:3] if isinstance(name, str)]
    other = {names.find_member(obj), STATISTIC, "group", *_TIME_DIMS, *ignore}
    other |= {dim for name in times for dim in coordinate(obj, name).dims}
    dims = list(obj.dims)
    if isinstance(obj, xr.Dataset):
        # A dimension that only some variables have is a vertex or a list of coefficients.
        arrays = [array for array in obj.data_vars.values() if array.ndim]
        in_order = sorted(arrays, key=lambda array: -array.ndim)
        dims = [
            dim
            for dim in dict.fromkeys(dim for array in in_order for dim in array.dims)
            if all(dim in array.dims for array in arrays)
            or dim in names.horizontal_dims(obj, [dim])
        ]
    return names.split_space(obj, [dim for dim in dims if dim not in other])


def spans_grid(obj: Labelled, dims: tuple[str, ...]) -> bool:
    """Whether these location dimensions are those of a grid, structured or not."""
    if len(dims) != 1:
        return len(dims) > 1
    if any("cf_role" in coord.attrs for coord in obj.coords.variables.values()):
        return False
    axis = grid_axis(obj, dims[0])
    is_mesh = bool(_MESH_DIMS.match(dims[0])) or "GRIB_gridType" in obj.attrs
    has_floats = axis.values is not None and axis.values.dtype.kind == "f"
    if axis.geographic:
        return is_mesh or not _names_stations(obj, dims[0])
    return is_mesh or (axis.xy is not None and has_floats)


def _names_stations(obj: Labelled, dim: str) -> bool:
    """Whether the points along a lone latitude or longitude each have a station's identifier."""
    if dim in (find_latitude(obj), find_longitude(obj)):
        return False
    for name, coord in obj.coords.variables.items():
        usual = _STATION_NAMES.match(str(name))
        if coord.dims == (dim,) and (usual or (name == dim and coord.dtype.kind in "OSUT")):
            labels = read_labels(coord).values
            if not only_counts(str(name), labels) and len(set(labels.tolist())) == labels.size:
                return True
    return False


def only_counts(name: str, values: np.ndarray) -> bool:
    """Whether labels just number the rows, and so identify nothing."""
    if values.dtype.kind not in "iuf":
        return False
    counts = any(np.array_equal(values, np.arange(values.size) + first) for first in (0, 1))
    return counts or name.lower().endswith("index")


def is_grid(obj: Labelled) -> bool:
    """Whether the locations are the points of a grid, structured or not."""
    return spans_grid(obj, space_of(obj)[1])


def is_stations(obj: Labelled) -> bool:
    """Whether the locations are a list of sites, or one site whose position is given."""
    dims = space_of(obj)[1]
    return not spans_grid(obj, dims) if dims else find_latitude(obj) is not None


def grid_axis(obj: Labelled, dim: str) -> GridAxis:
    """Whether a dimension is x or y, and its points."""
    size = obj.sizes.get(dim, 1)
    latitude, longitude = find_latitude(obj), find_longitude(obj)
    for xy, name, other in (("y", latitude, longitude), ("x", longitude, latitude)):
        along = name is not None and (name == dim or coordinate(obj, name).dims == (dim,))
        if along and (other is None or dim not in coordinate(obj, other).dims):
            degrees = np.ravel(read_labels(coordinate(obj, name))).astype("f8")
            return GridAxis(dim, size, xy, degrees, geographic=True, cyclic=xy == "x")
    attrs = coordinate(obj, dim).attrs if dim in obj.coords else {}
    standard_name = attrs.get("standard_name")
    declared = [
        xy
        for xy, standard_names in _AXIS_STANDARD_NAMES.items()
        if standard_name in standard_names or attrs.get("axis") == xy.upper()
    ]
    found = declared or [xy for xy, usual in _AXIS_NAMES.items() if usual.match(dim)]
    values = np.ravel(coordinate(obj, dim).values) if dim in obj.coords else None
    units = stated(attrs.get("units"))
    if values is not None and found and units and not units.lower().startswith("deg"):
        change = conversion(units, "m")
        values = values.astype("f8") * change[0] if change else values
    cyclic = standard_name == "grid_longitude" or dim == "rlon"
    return GridAxis(dim, size, found[0] if found else None, values, False, cyclic)


def mapping_attrs(obj: Labelled) -> dict[str, Any] | None:
    """The parameters of the grid mapping that ``obj`` carries."""
    name = grid_mapping_of(obj)
    return None if name is None else dict(obj[name].attrs)


class Projection:
    """Between true degrees and the axes of a CF grid mapping (metres, or rotated degrees)."""

    def __init__(self, attrs: dict[str, Any]) -> None:
        import pyproj

        plain = {key: v.tolist() if hasattr(v, "tolist") else v for key, v in attrs.items()}
        # Naming the meridian spares pyproj a slow search of its database.
        if not plain.get("longitude_of_prime_meridian"):
            plain.setdefault("prime_meridian_name", "Greenwich")
            plain["longitude_of_prime_meridian"] = 0.0
        try:
            crs: Any = pyproj.CRS.from_cf(plain)
            crs = crs.source_crs if crs.is_bound else crs
            rotated = crs.is_derived and crs.is_geographic
            base = crs.source_crs if rotated else crs.geodetic_crs
            self._transformer = pyproj.Transformer.from_crs(base, crs, always_xy=True)
        except (pyproj.exceptions.ProjError, KeyError, ValueError) as error:
            raise InputError(
                f"Cannot read the grid mapping {attrs.get('grid_mapping_name')!r} ({error}). "
                "Complete its CF attributes, or drop it and give 2-D latitude and longitude."
            ) from error
        self._metres = crs.axis_info[0].unit_conversion_factor if crs.is_projected else 1.0

    def to_grid(self, latitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, ...]:
        """y and x."""
        x, y = self._transformer.transform(longitude.tolist(), latitude.tolist())
        return np.array(y) * self._metres, np.array(x) * self._metres

    def to_degrees(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """Latitude and longitude."""
        x, y = (np.array(axis, "f8") / self._metres for axis in np.broadcast_arrays(x, y))
        longitude, latitude = self._transformer.transform(x, y, direction="INVERSE")
        return np.reshape(latitude, y.shape), np.reshape(longitude, y.shape)


def stated_positions(obj: Labelled, dims: tuple[str, ...]) -> tuple[np.ndarray, ...] | None:
    """Latitude and longitude in degrees, shaped like ``dims``, from coordinates that hold them."""
    found = [find_latitude(obj), find_longitude(obj)]
    if None in found:
        return None
    coords = [obj[name].variable for name in found]
    if not set(dims) <= {dim for coord in coords for dim in coord.dims}:
        return None
    degrees = []
    for coord in map(read_labels, coords):
        values = _shaped_like(coord, obj, dims)
        in_radians = str(coord.attrs.get("units", "")).startswith("rad")
        degrees.append(np.degrees(values) if in_radians else values)
    return tuple(degrees)


def positions(obj: Labelled, dims: tuple[str, ...]) -> tuple[np.ndarray, ...] | None:
    """Latitude and longitude shaped like ``dims``, worked out from the grid mapping if need be."""
    if (degrees := stated_positions(obj, dims)) is not None:
        return degrees
    axes = {axis.xy: axis for axis in (grid_axis(obj, dim) for dim in dims)}
    mapping = mapping_attrs(obj)
    if mapping is None or len(dims) != 2 or set(axes) != {"x", "y"}:
        return None
    y, x = axes["y"].values, axes["x"].values
    if y is None or x is None:
        return None
    degrees = Projection(mapping).to_degrees(y[:, None], x)
    return degrees if axes["y"].dim == dims[0] else tuple(values.T for values in degrees)


def heights(obj: Labelled, dims: tuple[str, ...]) -> np.ndarray | None:
    """The height of the ground in metres, shaped like ``dims``. NaN where it is not a real one."""
    found = []
    for name, coord in obj.coords.variables.items():
        # CF's "height" is above the ground, and a lone "height" is the level of the quantity.
        standard_name = coord.attrs.get("standard_name")
        usual = _HEIGHT_NAMES.fullmatch(str(name)) and standard_name != "height"
        located = set(dims) & set(coord.dims) if dims else not coord.dims and name != "height"
        if located and coord.dtype.kind in "fiu" and (usual or standard_name in _GROUND):
            found.append((name != _GROUND[0], standard_name not in _GROUND, str(name)))
    if not found:
        return None
    name = min(found)[-1]
    coord = read_labels(coordinate(obj, name))
    units = stated(coord.attrs.get("units")) or "m"
    change = (1.0, 0.0) if _METRES.fullmatch(units) else conversion(units, "m")
    if change is None:
        warn(f"The heights {name!r} are in {units!r}, and were not used. Give them in m.")
        return None
    metres = _shaped_like(coord, obj, dims) * change[0]
    return np.where((metres > -500) & (metres < 9000), metres, np.nan)


def _shaped_like(coord: xr.Variable, obj: Labelled, dims: tuple[str, ...]) -> np.ndarray:
    # Joining files can repeat a coordinate along time, with gaps.
    if repeated := [dim for dim in coord.dims if dim not in dims]:
        coord = coord.reduce(np.fmax.reduce, repeated)
    return np.asarray(coord.set_dims({dim: obj.sizes[dim] for dim in dims}).values, "f8")


def unit_vectors(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Points on the unit sphere, with x, y and z last. NaN where a position is not one."""
    real = (np.abs(latitude) <= 90.001) & (np.abs(longitude) <= 720)
    north, east = (np.radians(np.where(real, angle, np.nan)) for angle in (latitude, longitude))
    ring = np.cos(north)
    return np.stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)], axis=-1)


def distance_km(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The great-circle distance between unit vectors: 2 R arcsin(chord / 2)."""
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(np.linalg.norm(a - b, axis=-1) / 2, 1))


def nearest_points(points: np.ndarray, targets: np.ndarray, k: int = 1) -> np.ndarray:
    """For each target, the rows of the k nearest unit vectors; -1 where there is none."""
    from scipy.spatial import KDTree

    known, asked = (np.flatnonzero(np.isfinite(v).all(axis=-1)) for v in (points, targets))
    nearest = np.full((len(targets), k), -1)
    if known.size and asked.size:
        tree = KDTree(points[known], balanced_tree=False)
        nearest[asked] = np.append(known, -1)[tree.query(targets[asked], k=range(1, k + 1))[1]]
    return nearest


def nearest_locations(source: Labelled, like: Labelled, k: int = 1) -> np.ndarray:
    """For each location of ``like``, the k nearest of ``source`` by great circle, nearest first.

    Both sides are flattened in the order of their location dimensions. The index is -1 where a
    position is unknown or ``source`` has fewer than k.
    """
    vectors = []
    for obj in (source, like):
        degrees = positions(obj, space_of(obj)[1])
        if degrees is None:
            raise InputError(
                f"Finding neighbours needs latitude and longitude, but the coordinates are "
                f"{list(obj.coords)}. Add them with ",
                by_xarray(".assign_coords(latitude=..., longitude=...)"),
                ".",
            )
        vectors.append(unit_vectors(*degrees).reshape(-1, 3))
    return nearest_points(vectors[0], vectors[1], k)
