"""The option ``by``: which group, such as a season or a region, each case is averaged in."""

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.axes import Axes
from gridemos.cube.time.instants import STANDARD_CALENDAR
from gridemos.errors import InputError, Option
from gridemos.verification.cases import Cases
from gridemos.verification.summaries.attributes import NAMES_IN_USE
from gridemos.verification.summaries.reduction import Groups
from gridemos.verification.weights import on_cases

SEASONS = np.array(["DJF", "MAM", "JJA", "SON"])
_OF_TIME = ("month", "season", "hour")


def groups_for(by: str | xr.DataArray | None, cases: Cases) -> Groups | None:
    """The groups that occur among the cases. A case with a missing label is in none."""
    if by is None:
        return None
    template = cases.description.cases
    if isinstance(by, str) and by in _OF_TIME:
        return _by_valid_time(by, cases.description.axes)
    if isinstance(by, str) and by in template.coords:
        by = template[by]
    labels = on_cases(by, cases.observed, "by", "'month', 'season', 'hour' or a coordinate's name")
    values = labels.values.ravel()
    if values.dtype.kind in "UO":
        values = values.astype(object)
        values[values == ""] = None
    codes, found = pd.factorize(values, sort=True)
    if not found.size:
        raise InputError(Option("by"), " has no label that is not missing.")
    name = getattr(by, "name", None)
    if not isinstance(name, str) or name in {*template.dims, *NAMES_IN_USE}:
        name = "group"
    found = np.array(found.tolist()) if found.dtype == object else found
    return Groups(
        xr.Variable(name, found, {"long_name": name.replace("_", " ")}),
        xr.Variable(labels.dims, codes.reshape(labels.shape)),
    )


def _by_valid_time(by: str, axes: Axes) -> Groups:
    if not axes.timed:
        raise InputError(
            Option("by", by), " needs the valid times of the forecast, which has no dates or leads."
        )
    seconds = axes.valid_time.astype("M8[s]").astype("i8")
    if by == "hour":
        values = seconds // 3600 % 24
    elif axes.calendar == STANDARD_CALENDAR:
        values = axes.valid_time.astype("M8[M]").astype("i8") % 12 + 1
    else:
        dates = cftime.num2date(seconds, "seconds since 1970-01-01", axes.calendar)
        values = np.vectorize(lambda date: date.month)(dates)
    found, codes = np.unique(values % 12 // 3 if by == "season" else values, return_inverse=True)
    attrs = {"long_name": f"{by} of the valid time{' (UTC)' * (by == 'hour')}"}
    shape = [size for dim, size in zip(axes.case_dims, values.shape, strict=False) if dim]
    return Groups(
        xr.Variable(by, SEASONS[found] if by == "season" else found.astype("i4"), attrs),
        xr.Variable([dim for dim in axes.case_dims[:2] if dim], codes.reshape(shape)),
    )
