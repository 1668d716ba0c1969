"""The options that ``verify`` and ``compare`` share, checked and with their defaults filled in."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridemos.cube.cf.metadata import in_units_of
from gridemos.errors import InputError, Option
from gridemos.verification.cases import Cases, member_count
from gridemos.verification.summaries.attributes import with_units
from gridemos.verification.summaries.percentiles import percentiles

DEFAULT_PERCENTILES = (90.0, 95.0, 99.0)
_DEFAULT_COVERAGE = 0.8
_DEFAULT_BINS = 10
_MOST_DEFAULT_BINS = 101


@dataclass(frozen=True)
class Thresholds:
    """Thresholds along a dimension, and the coordinates that describe it."""

    values: xr.Variable
    coords: dict[str, xr.Variable]


def thresholds_for(
    cases: Cases,
    given: ArrayLike | None,
    default: Sequence[float] = DEFAULT_PERCENTILES,
    prefix: str = "",
) -> Thresholds | None:
    """The thresholds given, or percentiles of the observations. ``None`` for an empty list.

    Percentiles may be lazy and may coincide, so they cannot index a dimension: they lie along
    ``percentile``.
    """
    units, name = cases.units, f"{prefix}threshold"
    attrs = {"long_name": "threshold", **with_units(units)}
    if given is None:
        dim = f"{prefix}percentile"
        observed = cases.observed.variable
        values = percentiles(
            observed.where(cases.weights > 0) if cases.weights.ndim else observed, default, dim
        )
        levels = xr.Variable(
            dim,
            np.array(default, float),
            {"long_name": "percentile of the observations", "units": "percent"},
        )
        # np.positive copies: dask.compute drops a coordinate whose tasks other results need.
        label = xr.Variable(dim, np.positive(values.data), attrs)
        return Thresholds(values, {dim: levels, name: label})
    values = xr.Variable(name, sorted_numbers(in_units_of(given, cases.first), f"{name}s"), attrs)
    return Thresholds(values, {name: values}) if values.size else None


def sorted_numbers(given: ArrayLike, option: str) -> np.ndarray:
    """One number or a list of them, in rising order and each once."""
    problem = InputError(
        Option(option), f" must be a number or a list of finite numbers, not {given!r}."
    )
    try:
        values = np.asarray(given, np.float64)
    except (TypeError, ValueError):
        raise problem from None
    if values.ndim > 1 or not np.isfinite(values).all():
        raise problem
    return np.unique(values)


def checked_share(value: Any, option: str) -> float:
    """``value``, if it lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(
            Option(option), f" must lie between 0 and 1, such as 0.9 for 90%, not {value!r}."
        )
    return float(value)


def ensemble_size(cases: Cases) -> int | None:
    """The size of the ensemble that the forecasts were made from, or else of the first ensemble."""
    forecasts = cases.forecasts.values()
    sizes = [each.attrs.get("ensemble_size") for each in forecasts if isinstance(each, xr.Dataset)]
    sizes += [member_count(each) for each in forecasts]
    return next((int(size) for size in sizes if size), None)


def coverage_for(cases: Cases, given: float | None) -> float:
    """The coverage given, or the nominal one of the ensemble's range."""
    if given is not None:
        return checked_share(given, "coverage")
    size = ensemble_size(cases) or 0
    return (size - 1) / (size + 1) if size > 1 else _DEFAULT_COVERAGE


def bins_for(cases: Cases, given: int | None) -> int:
    """The number of bins given, or one for each rank in the ensemble."""
    if given is None:
        size = ensemble_size(cases)
        return size + 1 if size and size < _MOST_DEFAULT_BINS else _DEFAULT_BINS
    if not isinstance(given, Integral) or given < 2:
        raise InputError(Option("bins"), f" must be a whole number of at least 2, not {given!r}.")
    return int(given)
