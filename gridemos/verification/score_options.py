"""The options that ``verify`` and ``compare`` share, checked and with their defaults filled in."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Annotated, Any, TypedDict, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridemos.cube.cf.metadata import in_units_of
from gridemos.errors import Either, InputError, Option, warn
from gridemos.model.options import defaults_of, refuse_unknown
from gridemos.verification.cases import Cases, Dimensions
from gridemos.verification.rounding import Resolution
from gridemos.verification.summaries.attributes import with_units
from gridemos.verification.summaries.percentiles import percentiles
from gridemos.verification.weights import Weights, on_cases

DEFAULT_PERCENTILES = (90.0, 95.0, 99.0)
DEFAULT_COVERAGE = 0.8
#: 0.82 is taken to mean 9/11.
_ROUNDED_COVERAGE = 0.005
_DEFAULT_BINS = 10
_MOST_DEFAULT_BINS = 101


class ScoreOptions(TypedDict, total=False):
    """Each with its default. ``VerifyVerb.verify`` describes them."""

    thresholds: Annotated[ArrayLike | None, None]
    keep: Annotated[Dimensions, ()]
    by: Annotated[str | xr.DataArray | None, None]
    weights: Annotated[Weights | None, None]
    coverage: Annotated[float | None, None]
    bins: Annotated[int | None, None]
    obs_resolution: Annotated[Resolution | None, None]
    joint: Annotated[Dimensions, ()]
    seed: Annotated[int, 0]


SCORE_DEFAULTS = defaults_of(ScoreOptions)


def with_defaults(options: ScoreOptions) -> ScoreOptions:
    refuse_unknown(options, SCORE_DEFAULTS)
    return cast(ScoreOptions, {**SCORE_DEFAULTS, **options})


@dataclass(frozen=True)
class Thresholds:
    """Thresholds along their first dimension, and the coordinates that describe it."""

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
    if isinstance(given, xr.DataArray) and set(given.dims) & set(cases.observed.dims):
        return _local_thresholds(in_units_of(given, cases.first), cases, name, attrs)
    values = xr.Variable(name, sorted_numbers(in_units_of(given, cases.first), f"{name}s"), attrs)
    return Thresholds(values, {name: values}) if values.size else None


def _local_thresholds(
    given: xr.DataArray, cases: Cases, name: str, attrs: dict[str, str]
) -> Thresholds:
    """One threshold that differs from case to case, such as each station's warning level."""
    values = on_cases(given, cases.observed, f"{name}s", "a list of numbers")
    if values.dtype.kind not in "fiu" or not (values.chunks or np.isfinite(values.values).all()):
        raise InputError(Option(f"{name}s"), " must hold a finite number for every case.")
    attrs = attrs | {"comment": f"differs along {' and '.join(map(str, values.dims))}"}
    label = xr.Variable(name, [np.nan], attrs)
    return Thresholds(values.astype(float).set_dims((name, *values.dims)), {name: label})


def without_local_thresholds(scores: xr.Dataset) -> xr.Dataset:
    """Drop the dimension of length one along which a local threshold was scored."""
    local = "threshold" in scores.dims and bool(scores["threshold"].isnull().any())
    return scores.squeeze("threshold") if local else scores


def joint_dimensions(
    cases: Cases, given: Dimensions, kept: tuple[Hashable, ...]
) -> tuple[Hashable, ...]:
    """The dimensions over which members are scored as whole paths or fields."""
    joint = cases.dimensions(given, "joint")
    if both := [dim for dim in joint if dim in kept]:
        raise InputError(
            Option("joint"), " and ", Option("keep"), f" both name {both}. Give it to one."
        )
    if joint and not any(cases.members.values()):
        raise InputError(
            Option("joint"),
            " scores members, and a predictive distribution has none. Make them with ",
            Either(".emos.members(ensemble).", "gridemos products --members."),
        )
    return joint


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
    sizes += cases.members.values()
    return next((int(size) for size in sizes if size), None)


def coverage_for(cases: Cases, given: float | None) -> float:
    """The coverage given, or that of the range of the smallest ensemble, which all can reach."""
    sizes = {name: size for name, size in cases.members.items() if size > 1}
    if given is None:
        size = min(filter(None, (ensemble_size(cases), *sizes.values())), default=0)
        size = size if size > 1 else min(sizes.values(), default=0)
        return range_coverage(size) if size > 1 else DEFAULT_COVERAGE
    coverage = checked_share(given, "coverage")
    for name, size in sizes.items():
        if coverage > range_coverage(size) + _ROUNDED_COVERAGE:
            whose = f" of {name}" if len(cases.forecasts) > 1 else ""
            warn(
                Option("coverage", coverage),
                f" is more than the {size} members{whose} can span. Their coverage and width are "
                f"those of their range, whose nominal coverage is {range_coverage(size):.3f}.",
            )
    reached = [range_coverage(size) if size else coverage for size in cases.members.values()]
    return min(coverage, max(reached)) or coverage


def range_coverage(members: int) -> float:
    """The chance that one more draw lies within the range of so many."""
    return (members - 1) / (members + 1)


def bins_for(cases: Cases, given: int | None) -> int:
    """The number of bins given, or one for each rank in the ensemble."""
    if given is None:
        size = ensemble_size(cases)
        return size + 1 if size and size < _MOST_DEFAULT_BINS else _DEFAULT_BINS
    if not isinstance(given, Integral) or given < 2:
        raise InputError(Option("bins"), f" must be a whole number of at least 2, not {given!r}.")
    return int(given)
