"""Pair a forecast with its observations for training, and say what was assumed or left out."""

import numpy as np
import xarray as xr

from gridemos.calibration.specification import Specification
from gridemos.cube.axes import warn_of_assumed_lead
from gridemos.cube.layout import to_canonical
from gridemos.cube.levels import OBSERVATIONS
from gridemos.cube.outline import Outline
from gridemos.cube.pairing import align_with_cases, comparable_observations
from gridemos.cube.validity import warn_of_implausible
from gridemos.errors import warn


def training_set(
    forecast: xr.DataArray, observations: xr.DataArray, spec: Specification, outline: Outline
) -> tuple[xr.Variable, dict[str, str]]:
    """The observation of each case, and the valid times that they span, as attributes."""
    axes, comparable = outline.axes, comparable_observations(observations, forecast)
    observed, overlap = align_with_cases(comparable, outline, what=OBSERVATIONS)
    warn_of_assumed_lead(axes)
    if isinstance(observations, xr.DataArray):
        warn_of_implausible(observations, OBSERVATIONS, nonnegative=spec.nonnegative)
    if observed.chunks is None:
        values = to_canonical(observed, axes)
        overlap = np.isfinite(values).any(axis=tuple(range(2, values.ndim)))
    if not overlap.any():
        warn(
            "Nothing can be fitted: every observation of the forecast's times and locations is "
            "missing. Check the period, the stations and the units."
        )
    if not axes.timed or not overlap.any():
        return observed, {}
    valid = axes.valid_time[overlap]
    first, last = (str(np.datetime_as_string(time, "s")) for time in (valid.min(), valid.max()))
    return observed, {"training_start": first, "training_end": last}
