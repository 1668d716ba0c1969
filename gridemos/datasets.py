"""Synthetic ensembles with the faults of real ones, for examples, tests and benchmarks."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import Any

import numpy as np
import xarray as xr

from gridemos.errors import InputError

__all__ = ["synthetic_grid", "synthetic_stations"]

_START = np.datetime64("2024-01-01", "ns")
_HOUR = np.timedelta64(1, "h").astype("timedelta64[ns]")
_RUN_DIMS = ("forecast_reference_time", "forecast_period", "realization")
_TILE = 512
_CALM = 0.7  # m/s, below which an anemometer stalls
_TRACE = 0.1  # mm, the least that a rain gauge records
_Pair = tuple[xr.DataArray, xr.DataArray]


def synthetic_stations(
    *,
    quantity: str = "wind",
    stations: int = 12,
    days: int = 120,
    members: int = 11,
    leads: Sequence[int] = (24, 48),
    runs_per_day: int = 1,
    observation_step: int | None = None,
    gaps: bool = True,
    seed: int = 0,
) -> _Pair:
    """Make a synthetic ensemble at stations, and its observations.

    The weather is correlated in time and space. The ensemble is biased by site and
    underdispersed, its error grows with lead, and its spread has some skill.

    Parameters
    ----------
    quantity
        ``"wind"``: the 10 m speed in m/s, skewed and with calms. ``"rain"``: 24 h sums in mm, dry
        on over half of the days, which the ensemble forecasts too often. ``"cloud"``: the cover
        in percent, often exactly 0 or 100.
    stations, days, members
        Sizes. The first run is on 1 January 2024, and member 0 is the control.
    leads
        Lead times in whole hours.
    runs_per_day
        Runs are evenly spaced from 00 UTC.
    observation_step
        Hours between observations. By default the longest step that meets every valid time.
    gaps
        Whether some observations, members and whole runs are NaN. The last run is never lost.
    seed
        The same seed gives the same data.

    Returns
    -------
    forecast, observations
        On (forecast_reference_time, forecast_period, realization, station) and (time, station).

    Examples
    --------
    >>> from gridemos.datasets import synthetic_stations
    >>> forecast, observations = synthetic_stations(stations=3, days=40)
    >>> forecast.shape, observations.dims
    ((40, 2, 11, 3), ('time', 'station'))
    """
    _require_counts(stations=stations)
    runs, times = _schedule(days, members, leads, runs_per_day, observation_step)
    weather = _Weather(_quantity(quantity), seed, gaps, last_run=int(runs[0][-1]))
    number = np.arange(stations)
    north, east = (weather.uniform(_Seed.POSITION, axis, number) for axis in (0, 1))
    cells = ((120 * north).astype(int), (120 * east).astype(int))
    identity = {"cf_role": "timeseries_id", "long_name": "station identifier"}
    coords = {
        "station": ("station", [f"S{n + 1:03d}" for n in number], identity),
        **_positions("station", np.round(50 + 6 * north, 3), "station", np.round(4 + 9 * east, 3)),
    }
    forecast = weather.forecast(runs[0], runs[1], runs[2], *cells, number)
    observed = weather.observed(times, *cells, number)
    return _label(weather.quantity, forecast, observed, runs, times, ["station"], coords)


def synthetic_grid(
    *,
    quantity: str = "wind",
    shape: tuple[int, int] = (20, 30),
    days: int = 45,
    members: int = 11,
    leads: Sequence[int] = (24,),
    runs_per_day: int = 1,
    observation_step: int | None = None,
    gaps: bool = True,
    masked: float = 0.0,
    seed: int = 0,
    chunks: Mapping[str, int | str] | int | str | None = None,
) -> _Pair:
    """Make a synthetic ensemble on a regular grid, and its analyses.

    Options that are not listed are those of `synthetic_stations`. The grid covers those stations.

    Parameters
    ----------
    shape
        Numbers of latitudes and longitudes.
    masked
        About this share of the points is always NaN, like a sea in the west.
    chunks
        Gives lazy Dask arrays, whose values do not depend on the chunks: sizes by dimension name
        (others stay whole; ``time`` follows the runs), one size for all, or ``"auto"`` for one run
        and one lead a chunk.

    Examples
    --------
    >>> from gridemos.datasets import synthetic_grid
    >>> forecast, analyses = synthetic_grid(shape=(1000, 1000), days=31, members=20, chunks="auto")
    >>> forecast.data.chunksize
    (1, 1, 20, 1000, 1000)
    """
    _require_counts(latitudes=shape[0], longitudes=shape[1])
    if not 0 <= masked <= 1:
        raise InputError(f"masked is a share from 0 to 1, not {masked!r}.")
    runs, times = _schedule(days, members, leads, runs_per_day, observation_step)
    weather = _Weather(_quantity(quantity), seed, gaps, last_run=int(runs[0][-1]))
    space = {"latitude": np.arange(shape[0]), "longitude": np.arange(shape[1])}
    sizes = None if chunks is None else _chunk_sizes(chunks, [*_RUN_DIMS, *space])

    def on_grid(field: Callable, axes: dict[str, np.ndarray]) -> Any:
        return _evaluate(functools.partial(_on_grid, field, shape[1], masked), axes | space, sizes)

    forecast = on_grid(weather.forecast, dict(zip(_RUN_DIMS, runs, strict=True)))
    observed = on_grid(weather.observed, {"time": times})
    latitude, longitude = np.linspace(50, 56, shape[0]), np.linspace(4, 13, shape[1])
    coords = _positions("latitude", latitude, "longitude", longitude)
    return _label(weather.quantity, forecast, observed, runs, times, list(space), coords)


class _Seed(IntEnum):
    """Keys that give each random part of the data its own independent numbers."""

    POSITION = auto()
    SITE = auto()
    WEATHER = auto()
    GUSTS = auto()
    ERROR = auto()
    UNCERTAINTY = auto()
    MEMBER = auto()
    LOST_MEMBER = auto()
    LOST_OBSERVATION = auto()
    OUTAGE = auto()


@functools.cache
def _normal_field() -> np.ndarray:
    """A periodic standard normal field, tiled twice each way so that shifts need no modulo."""
    white = np.random.default_rng(0).standard_normal((2, _TILE, _TILE))
    wavenumber = np.hypot(np.fft.fftfreq(_TILE)[:, None], np.fft.rfftfreq(_TILE))
    smooth = np.fft.irfft2(np.fft.rfft2(white[0]) / (1 + (60 * wavenumber) ** 2) ** 1.5)
    field = smooth / smooth.std() + 0.25 * white[1]
    return np.tile((field - field.mean()) / field.std(), (2, 2)).astype(np.float32).ravel()


@dataclass(frozen=True)
class _Weather:
    """Weather as a pure function of hour and place, so that any block can be made alone."""

    quantity: "_Quantity"
    seed: int
    gaps: bool
    last_run: int

    def uniform(self, *keys: Any) -> np.ndarray:
        """A number in [0, 1) for each combination of integer keys, which broadcast."""
        state = np.array([self.seed]).astype(np.uint64)
        for key in keys:
            state = state + np.asarray(key).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
            for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
                state = (state ^ (state >> np.uint64(29))) * np.uint64(multiplier)
        return (state >> np.uint64(11)) / 2.0**53

    def field(self, rows: np.ndarray, columns: np.ndarray, *keys: Any) -> np.ndarray:
        """A spatially correlated normal field for each combination of keys; places come last."""
        down, right = np.divmod((self.uniform(*keys) * _TILE**2).astype(np.intp), _TILE)
        cells = rows % _TILE * 2 * _TILE + columns % _TILE
        return _normal_field().take((down * 2 * _TILE + right)[..., None] + cells)

    def state(self, hours: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The standardised weather: a moving blend of daily fields, and a daily cycle."""
        day = hours[..., None] // 24 + np.arange(-1, 3)
        weight = np.exp(-(((day - hours[..., None] / 24) / 0.9) ** 2))
        weight /= np.linalg.norm(weight, axis=-1, keepdims=True)
        fields = self.field(rows, columns, _Seed.WEATHER, day)
        blend = sum(weight[..., k, None] * fields[..., k, :] for k in range(day.shape[-1]))
        return blend + 0.25 * np.cos(np.pi * (hours[..., None] - 14) / 12)

    def exposure(self, site: np.ndarray) -> np.ndarray:
        """How windy, wet or cloudy each site is. For wind it is the typical speed in m/s."""
        return 3.5 + 3.5 * self.uniform(_Seed.SITE, 0, site)

    def observed(
        self, hours: np.ndarray, rows: np.ndarray, columns: np.ndarray, site: np.ndarray
    ) -> np.ndarray:
        state = self.state(hours, rows, columns)
        state += self.quantity.noise * self.field(rows * 37, columns * 41, _Seed.GUSTS, hours)
        values = self.quantity.values(state.astype(np.float32), self.exposure(site), 0.0)
        values[values < self.quantity.least_observed] = 0
        if self.gaps:
            values[self.uniform(_Seed.LOST_OBSERVATION, hours[:, None], site) < 0.02] = np.nan
            values[self.uniform(_Seed.OUTAGE, hours[:, None] // 72, site) < 0.01] = np.nan
        return values

    def forecast(
        self,
        issued: np.ndarray,
        leads: np.ndarray,
        members: np.ndarray,
        rows: np.ndarray,
        columns: np.ndarray,
        site: np.ndarray,
    ) -> np.ndarray:
        gain = self.exposure(site) * (0.8 + 0.6 * self.uniform(_Seed.SITE, 1, site))
        offset = (0.1 + 0.8 * self.uniform(_Seed.SITE, 2, site)).astype(np.float32)
        perturbation = np.where(members == 0, 0.25, 0.65).astype(np.float32)[:, None]
        values = np.empty((issued.size, leads.size, members.size, site.size), np.float32)
        # Several runs at once on small domains, one at a time on large ones to bound memory.
        batch = max(1, 2**20 // max(1, math.prod(values.shape[1:])))
        for first in range(0, issued.size, batch):
            run = issued[first : first + batch, None]
            uncertainty = np.exp(0.35 * self.field(rows, columns, _Seed.UNCERTAINTY, run, leads))
            error = np.tanh((0.28 + leads[:, None] / 220) * uncertainty)
            skill = np.sqrt(1 - error**2)
            signal = skill * self.state(run + leads, rows, columns)
            signal += error * self.field(rows, columns, _Seed.ERROR, run, leads)
            keys = (run[..., None], leads[:, None], members)
            state = self.field(rows, columns, _Seed.MEMBER, *keys)
            state *= perturbation
            state *= error.astype(np.float32)[:, :, None]
            state += (skill * signal).astype(np.float32)[:, :, None]
            values[first : first + batch] = self.quantity.values(state, gain, offset)
        if self.gaps:
            lost = self.uniform(_Seed.LOST_MEMBER, issued[:, None], members) < 0.01
            lost &= members > 0
            lost[(issued % (53 * 24) == 17 * 24) & (issued != self.last_run)] = True
            values.swapaxes(1, 2)[lost] = np.nan
        return values


def _speed(state: np.ndarray, exposure: np.ndarray, bias: Any) -> np.ndarray:
    """Turn a normal state into a skewed speed, in place."""
    state *= 0.27
    state += 1
    np.square(np.maximum(state, 0, out=state), out=state)
    state *= exposure.astype(np.float32)
    state += bias
    return state


def _rain(state: np.ndarray, exposure: np.ndarray, bias: Any) -> np.ndarray:
    """Dry below a state of about zero, and ever heavier above. The bias makes drizzle."""
    return exposure.astype(np.float32) * np.maximum(state + 0.5 * bias - 0.1, 0) ** 1.7


def _cloud(state: np.ndarray, exposure: np.ndarray, bias: Any) -> np.ndarray:
    return np.clip(45 * state + 6 * exposure.astype(np.float32) + 30 - 25 * bias, 0, 100)


@dataclass(frozen=True)
class _Quantity:
    """How the standardised weather becomes something that is forecast and measured."""

    standard_name: str
    long_name: str
    units: str
    #: ``(state, exposure, bias) -> values``
    values: Callable[[np.ndarray, np.ndarray, Any], np.ndarray]
    #: The standard deviation of the part of the observed state that no forecast can know.
    noise: float
    least_observed: float = 0.0


_QUANTITIES = {
    "wind": _Quantity("wind_speed", "10 m wind speed", "m s-1", _speed, 0.25, _CALM),
    "rain": _Quantity(
        "lwe_thickness_of_precipitation_amount", "24 h rain", "mm", _rain, 0.35, _TRACE
    ),
    "cloud": _Quantity("cloud_area_fraction", "cloud cover", "%", _cloud, 0.35),
}


def _quantity(name: str) -> _Quantity:
    if not isinstance(name, str) or name not in _QUANTITIES:
        raise InputError(f"quantity must be one of {list(_QUANTITIES)}, not {name!r}.")
    return _QUANTITIES[name]


def _on_grid(field: Callable, width: int, masked: float, *axes: np.ndarray) -> np.ndarray:
    rows, columns = (index.ravel() for index in np.meshgrid(*axes[-2:], indexing="ij"))
    values = field(*axes[:-2], rows, columns, rows * width + columns)
    if masked:
        coast = masked + 0.2 * min(masked, 1 - masked) * np.sin(8 * np.pi * rows / width)
        values[..., columns + 0.5 < coast * width] = np.nan
    return values.reshape([axis.size for axis in axes])


def _chunk_sizes(chunks: Mapping[str, int | str] | int | str, dims: list[str]) -> dict[str, Any]:
    if chunks == "auto":
        chunks = {dims[0]: 1, dims[1]: 1, "latitude": "auto"}
    sizes = dict(chunks) if isinstance(chunks, Mapping) else dict.fromkeys(dims, chunks)
    if unknown := sorted(set(sizes) - {"time", *dims}):
        raise InputError(f"chunks names {unknown}, but the dimensions are {dims} and time.")
    return {"time": sizes.get(dims[0], -1)} | sizes


def _evaluate(block: Callable, axes: dict[str, np.ndarray], sizes: dict[str, Any] | None) -> Any:
    if sizes is None:
        return block(*axes.values())
    import dask.array as da

    shape = tuple(axis.size for axis in axes.values())
    chunks = da.core.normalize_chunks(tuple(sizes.get(dim, -1) for dim in axes), shape, dtype="f4")
    operands: list[Any] = []
    for (dim, axis), lengths in zip(axes.items(), chunks, strict=True):
        operands += [da.from_array(axis, chunks=(lengths,)), (dim,)]
    meta = np.empty((0,) * len(shape), np.float32)
    return da.blockwise(
        block, tuple(axes), *operands, meta=meta, token="synthetic", align_arrays=False
    )


def _require_counts(**counts: Any) -> None:
    for name, count in counts.items():
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"{name} must be a whole number of at least 1, not {count!r}.")


def _schedule(
    days: int, members: int, leads: Sequence[int], runs_per_day: int, step: int | None
) -> tuple[list[np.ndarray], np.ndarray]:
    """Issue hours, lead hours and member numbers; and the hours of the observations."""
    _require_counts(days=days, members=members, runs_per_day=runs_per_day)
    if 24 % runs_per_day:
        raise InputError(f"runs_per_day must divide 24, which {runs_per_day} does not.")
    hours = np.atleast_1d(leads)
    if hours.dtype.kind not in "iu" or not hours.size or hours.min() < 0:
        raise InputError(f"leads must be whole hours from 0, such as (24, 48), not {leads!r}.")
    issued = np.arange(0, 24 * days, 24 // runs_per_day)
    step = math.gcd(24 // runs_per_day, *hours) if step is None else step
    _require_counts(observation_step=step)
    times = np.arange(0, issued[-1] + hours.max() + 1, step)
    return [issued, hours.astype(np.int64), np.arange(members)], times


def _positions(north_dim: str, north: Any, east_dim: str, east: Any) -> dict[str, Any]:
    return {
        "latitude": (north_dim, north, {"standard_name": "latitude", "units": "degrees_north"}),
        "longitude": (east_dim, east, {"standard_name": "longitude", "units": "degrees_east"}),
    }


def _label(
    quantity: _Quantity,
    forecast: Any,
    observed: Any,
    runs: list,
    times: np.ndarray,
    space: list[str],
    coords: dict,
) -> _Pair:
    def cube(values: Any, axes: dict[str, np.ndarray], kind: str) -> xr.DataArray:
        attrs = {
            "standard_name": quantity.standard_name,
            "long_name": f"synthetic {quantity.long_name}",
            "units": quantity.units,
            "source": f"synthetic {kind} from gridemos.datasets",
        }
        labels = {dim: (dim, axis, {"standard_name": dim}) for dim, axis in axes.items()}
        return xr.DataArray(values, labels | coords, [*axes, *space], quantity.standard_name, attrs)

    axes = (_START + runs[0] * _HOUR, runs[1] * _HOUR, runs[2].astype(np.int32))
    return (
        cube(forecast, dict(zip(_RUN_DIMS, axes, strict=True)), "ensemble"),
        cube(observed, {"time": _START + times * _HOUR}, "observations"),
    )
