"""The fields of a weather model's file, as the adaptive model and the network take them."""

import re
from collections.abc import Iterator

import xarray as xr

from gridemos.core.adaptive.design import OWN_RUN, SEASON
from gridemos.cube.cf.names import is_vertical

PREFIX = "field_"
_OWN_TERMS = re.compile(
    "|".join((*SEASON, *OWN_RUN))
    + r"|mean|squared_mean|sd|scale|season|neighbouring_leads|lead_.*|group_\d+|.*_ensemble_sd"
)


def usable_name(name: str) -> str:
    """A name that files can hold and no term of the model has: ECMWF's ``2t`` is ``field_2t``."""
    name = re.sub(r"\W", "_", name, flags=re.ASCII)
    free = name.startswith(PREFIX) or (name[:1].isalpha() and not _OWN_TERMS.fullmatch(name))
    return name if free or not name else PREFIX + name


def level_dims(array: xr.DataArray) -> list[str]:
    """The dimensions of heights or pressure levels."""
    return [dim for dim in map(str, array.dims) if is_vertical(array, dim)]


def by_level(name: str, field: xr.DataArray, dims: list[str]) -> Iterator[tuple[str, xr.DataArray]]:
    """A field for each level along ``dims``, with names such as ``t_850``."""
    if not dims:
        yield name, field
        return
    for i, level in enumerate(field[dims[0]].values.tolist()):
        label = f"{level:g}" if isinstance(level, float) else level
        yield from by_level(f"{name}_{label}", field.isel({dims[0]: i}, drop=True), dims[1:])
