"""What every format gives: its metadata now, and any part of a variable, unpacked, later."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from gridemos.errors import warn
from gridemos.io.reading.sources import Source, naming

PACKING_ATTRS = (
    "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned",
    "valid_range", "valid_min", "valid_max",
)  # fmt: skip

_SAMPLE_SIZE = 2**20
_SPARE_CODES = 3  # packers leave up to so many numbers free at the end of the range, for gaps
_SLAB = 2**17  # values decoded at once, so that the temporaries stay in the processor's cache


@dataclass(frozen=True)
class Packing:
    """How to decode one variable. xarray ignores the valid range and the default fill value."""

    dtype: np.dtype
    scale: float = 1.0
    offset: float = 0.0
    fills: tuple[float, ...] = ()
    unsigned: bool = False
    limits: tuple[float, float] | None = None
    limits_are_packed: bool = True
    #: The decimals that packed values have, where scale and offset are short decimals.
    decimals: int | None = None
    #: Whether the packed range ends at zero, as it does for rain. Rounding would make that wet.
    ends_at_zero: bool = False

    @classmethod
    def of(cls, attrs: Mapping[Any, Any], stored: np.dtype) -> "Packing":
        scale, offset = attrs.get("scale_factor"), attrs.get("add_offset")
        fills = [
            fill
            for key in ("_FillValue", "missing_value")
            if attrs.get(key) is not None and not _is_word(attrs[key])
            for fill in _numbers(attrs[key])
        ]
        code = stored.str[1:]
        unsigned = stored.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
        if unsigned:  # where the default fill value would lie in the middle of the range
            fills = [fill % 256**stored.itemsize for fill in fills]
        elif attrs.get("_FillValue") is None and stored.itemsize > 1:
            fills += _numbers(netCDF4.default_fillvals.get(code, ()))
        if stored.kind == "f":  # a fill value in double precision must match single precision
            with np.errstate(over="ignore"):
                fills = [float(stored.type(fill)) for fill in fills if not np.isnan(fill)]
        else:  # against a float, every stored number would be converted for the comparison
            fills = [
                int(fill) if abs(fill) < 2**32 and fill == int(fill) else fill for fill in fills
            ]

        stated = [attrs[key] for key in ("valid_range", "valid_min", "valid_max") if key in attrs]
        low, high = _numbers(attrs.get("valid_range", (-np.inf, np.inf)))
        low, high = (
            _numbers(attrs.get(k, v))[0] for k, v in (("valid_min", low), ("valid_max", high))
        )
        if unsigned and high < 0:
            high += 256**stored.itemsize
        # CF wants the range in packed numbers; centres that give it as floats mean unpacked ones.
        physical = stored.kind != "f" and any(np.asarray(v).dtype.kind == "f" for v in stated)
        scale, offset = (_as_written(v, default) for v, default in ((scale, 1.0), (offset, 0.0)))
        places = (n for n in range(1, 5) if (round(scale, n), round(offset, n)) == (scale, offset))
        ends_at_zero = False
        if stored.kind in "iu" and offset and scale:
            codes = np.iinfo(code.replace("i", "u") if unsigned else code)
            lowest = codes.min if scale > 0 else codes.max
            ends_at_zero = abs(-offset / scale - lowest) <= _SPARE_CODES
        return cls(
            dtype=np.dtype("f4" if code == "f4" or stored.itemsize < 4 else "f8"),
            scale=scale,
            offset=offset,
            fills=tuple(fills),
            unsigned=unsigned,
            limits=(low, high) if stated else None,
            limits_are_packed=not physical,
            decimals=next(places, None) if offset and stored.kind != "f" else None,
            ends_at_zero=ends_at_zero,
        )

    def decode(self, raw: np.ndarray) -> np.ndarray:
        """Physical values, NaN where missing. ``raw`` may be overwritten."""
        if self.unsigned:
            raw = raw.view(raw.dtype.str.replace("i", "u"))
        flat = raw.ravel()
        values = flat if flat.dtype == self.dtype else np.empty(flat.size, self.dtype)
        for start in range(0, flat.size, _SLAB):
            self._decode_slab(flat[start : start + _SLAB], values[start : start + _SLAB])
        return values.reshape(raw.shape)

    def _decode_slab(self, raw: np.ndarray, out: np.ndarray) -> None:
        masks = [raw == fill for fill in self.fills]
        values = raw
        if (self.scale, self.offset) != (1.0, 0.0):
            values = raw.astype("f8")
            values *= self.scale
            values += self.offset
            if self.decimals is not None:  # or a stored 0 could come out as 1e-14
                values.round(self.decimals, out=values)
            elif self.ends_at_zero:
                values[self._is_zero(values)] = 0
        if self.limits is not None:
            checked = raw if self.limits_are_packed else values
            slack = 0.0 if self.limits_are_packed else abs(self.scale) / 2
            masks.append((checked < self.limits[0] - slack) | (checked > self.limits[1] + slack))
        if values is not raw or raw.dtype != out.dtype:
            out[:] = values
        for mask in masks:
            if mask.any():
                out[mask] = np.nan

    def _is_zero(self, values: np.ndarray) -> np.ndarray:
        """Where values are the packed number that lies nearest to zero."""
        return np.abs(values) <= 0.51 * abs(self.scale)

    def warn_if_range_is_stale(self, raw: np.ndarray, what: str) -> None:
        """Say so if the valid range masks most of a sample of stored numbers."""
        values = replace(self, limits=None).decode(raw.copy())
        masked = values[np.isnan(self.decode(raw.copy())) & ~np.isnan(values)]
        present = np.count_nonzero(~np.isnan(values))
        # One or two distinct numbers beside real values are codes, as for the sea in a land field.
        if 2 * masked.size > present and (masked.size == present or np.unique(masked).size > 2):
            low, high = self.limits or (-np.inf, np.inf)
            warn(
                f"{masked.size:,} of {present:,} values that were checked in {what} lie outside "
                f"its valid_range of {low:g} to {high:g}, and count as missing. They run from "
                f"{masked.min():g} to {masked.max():g}. If the range dates from before a change "
                "of units or packing, remove valid_range, valid_min and valid_max from the file."
            )

    def mask_unpacked(self, values: np.ndarray) -> np.ndarray:
        """Apply the fill values and the valid range to values that are unpacked already."""
        raw = np.round((values.astype("f8") - self.offset) / self.scale)
        exact = replace(self, unsigned=False, dtype=np.dtype("f8")).decode(raw)
        if self.decimals is not None:
            # In single precision a large offset leaves its rounding error on small values.
            rounded = np.abs(exact - values) <= 3e-7 * abs(self.offset)
            values = np.where(rounded, exact, values).astype(values.dtype)
        elif self.ends_at_zero:
            values = np.where(self._is_zero(values), 0, values)
        return np.where(np.isnan(exact), np.nan, values)


def unpacked(variable: xr.Variable) -> xr.Variable:
    """Decode whatever xarray has not. Dask stays Dask."""
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    decode: Callable[[np.ndarray], np.ndarray]
    if variable.dtype.kind == "f" and {"scale_factor", "add_offset"} & variable.encoding.keys():
        if stored.kind == "f":  # the numbers that a valid range speaks of cannot be recovered
            return variable
        packing = Packing.of({**variable.attrs, **variable.encoding}, stored)
        decode, dtype = packing.mask_unpacked, variable.dtype
    elif variable.dtype.kind == "f" and not variable.attrs.keys() & PACKING_ATTRS:
        return variable
    else:
        packing = Packing.of(variable.attrs, variable.dtype)
        if packing.limits is not None and variable.chunks is None:
            packing.warn_if_range_is_stale(
                variable[sample_index(variable.shape)].values, "the array"
            )
        decode, dtype = (lambda raw: packing.decode(raw.copy())), packing.dtype
    return xr.apply_ufunc(
        decode, variable, dask="parallelized", output_dtypes=[dtype], keep_attrs=True
    )


def sample_index(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The start of an array, small enough to be read while it is opened."""
    room = _SAMPLE_SIZE
    index: list[slice] = []
    for size in reversed(shape):
        index.insert(0, slice(0, max(1, min(size, room))))
        room //= max(1, size)
    return tuple(index)


def _as_written(value: Any, default: float) -> float:
    """A scale or offset. In single precision, 0.01 is meant as that and not as 0.00999999978."""
    if value is None:
        return default
    number = _numbers(value)[0]
    short = float(f"{number:.7g}")
    is_single = np.asarray(value).dtype == "f4"
    return short if is_single and np.float32(short) == np.float32(number) else number


def _is_word(value: Any) -> bool:
    """Such as ``missing_value = "N/A"``, which no number equals."""
    return isinstance(value, str) and not any(map(str.isdigit, value))


def _numbers(value: Any) -> list[float]:
    return np.asarray(value.split() if isinstance(value, str) else value, "f8").ravel().tolist()


#: Reads a part of a variable as it is stored, still packed.
Fetch = Callable[[tuple[slice, ...]], np.ndarray]


@dataclass(frozen=True)
class StoredArray:
    """A variable in a file, read and decoded on indexing. Small enough to go into a Dask graph."""

    path: str
    shape: tuple[int, ...]
    fetch: Fetch
    packing: Packing
    conversion: tuple[float, float] = (1.0, 0.0)  # scale and offset to the units of the cube

    @property
    def dtype(self) -> np.dtype:
        return self.packing.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def warn_if_range_is_stale(self) -> None:
        with naming(self.path):
            raw = np.asarray(self.fetch(sample_index(self.shape)))
        self.packing.warn_if_range_is_stale(raw, self.path)

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        with naming(self.path):
            values = self.packing.decode(np.asarray(self.fetch(key)))
        if self.conversion != (1.0, 0.0):
            values = values * self.conversion[0] + self.conversion[1]
        return values


@dataclass(frozen=True)
class Contents:
    """Variables that share their coordinates. The values in ``dataset`` are for metadata only."""

    source: Source
    dataset: xr.Dataset
    fetcher: Callable[[str], Fetch]

    def stored(self, name: str) -> StoredArray:
        variable = self.dataset.variables[name]
        dtype = np.dtype(variable.encoding.get("dtype", variable.dtype))
        packing = Packing.of({**variable.attrs, **variable.encoding}, dtype)
        return StoredArray(self.source.path, variable.shape, self.fetcher(name), packing)

    def stored_chunks(self, name: str) -> dict[str, int]:
        """Empty for a variable that is stored in one contiguous stretch."""
        variable = self.dataset.variables[name]
        sizes = variable.encoding.get("chunksizes") or variable.encoding.get("chunks") or ()
        return dict(zip(map(str, variable.dims), sizes, strict=False))
