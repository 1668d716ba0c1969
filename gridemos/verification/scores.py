"""One score for each case of an ensemble or a predictive distribution.

The accessor's methods document each of them for users.
"""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.core.counter_random import uniform
from gridemos.cube.cf.metadata import case_chunks, cases_of
from gridemos.cube.cf.units import convert
from gridemos.cube.cf.valid_range import mask_implausible, warn_of_implausible
from gridemos.cube.comparability import check_observations
from gridemos.cube.description import Description, description_of, meaning_of
from gridemos.cube.pairing import pair
from gridemos.cube.time.running_totals import checked_for_running_totals
from gridemos.errors import InputError, warn
from gridemos.forecast.arguments import (
    Values,
    as_levels,
    as_numbers,
    as_thresholds,
    require_aligned,
)
from gridemos.forecast.broadcasting import over_cases
from gridemos.forecast.evaluation import (
    Forecast,
    check_forecast,
    evaluate,
    labelled,
    require_ensemble,
)
from gridemos.forecast.predictive import families_of
from gridemos.forecast.products import case_keys
from gridemos.forecast.ties import exceeds
from gridemos.verification.rounding import (
    Resolution,
    distorts_pit,
    observed_range,
    resolution_in,
    rounding_caution,
    rounding_step,
)

Observations = Values | xr.Dataset

# A smaller jump of the CDF is its rounding error.
_LEAST_MASS = 1e-12


def observed_for(forecast: Description, observations: Observations) -> xr.DataArray:
    """`pair`, extended to plain numbers and arrays, and to forecasts that have no times."""
    cases, axes = forecast.cases, forecast.axes
    if isinstance(observations, pd.Series | pd.DataFrame):
        raise InputError(
            "The observations are a pandas object, whose labels would be ignored. Pass "
            "gridemos.open_observations(frame), or .to_numpy() to match them by position."
        )
    if not isinstance(observations, xr.DataArray | xr.Dataset):
        return _by_position(observations, cases)
    if isinstance(observations, xr.DataArray):
        warn_of_implausible(observations, "observations")
    if axes.timed or axes.names.issue or isinstance(observations, xr.Dataset):
        return pair(observations, forecast)

    require_aligned({"the forecast": cases, "the observations": observations})
    if set(observations.dims) - set(cases.dims) and set(cases.dims) - set(observations.dims):
        raise InputError(
            f"The forecast {dict(cases.sizes)} has no times, and the observations "
            f"{dict(observations.sizes)} have other dimensions. Give both the same names."
        )
    check_observations(observations, meaning_of(observations), forecast)
    # Masked before converting too: a missing-value code is only recognised in its own units.
    observed = mask_implausible(observations)
    return mask_implausible(convert(observed, forecast.quantity.units, forecast.quantity.known))


def _cases_and_observed(
    forecast: Forecast, observations: Observations
) -> tuple[xr.DataArray, xr.DataArray]:
    check_forecast(forecast)
    description = description_of(forecast)
    return description.cases, observed_for(description, observations)


def _by_position(observations: Values, cases: xr.DataArray) -> xr.DataArray:
    values = as_numbers(observations, "observations")
    if values.ndim and cases.ndim and values.shape != cases.shape:
        raise InputError(
            f"The observations have the shape {values.shape} and the forecast's cases "
            f"{dict(cases.sizes)}. Pass one number, an array of that shape, or a DataArray."
        )
    dims = cases.dims if values.shape == cases.shape else None
    observed = xr.DataArray(values, dims=dims, name=cases.name, attrs=cases.attrs)
    warn_of_implausible(observed, "observations")
    return mask_implausible(observed)


def crps(forecast: Forecast, observations: Observations, *, fair: bool = False) -> xr.DataArray:
    """CRPS = ∫ (F(x) − 1{x ≥ y})² dx. Only an ensemble has a different fair score."""
    forecast = checked_for_running_totals(forecast, observations)
    cases, observed = _cases_and_observed(forecast, observations)
    fair = bool(fair) and isinstance(forecast, xr.DataArray)
    return labelled(
        evaluate(forecast, "crps", observed.variable, fair=fair),
        cases,
        observed,
        name="crps",
        long_name="fair " * fair + "continuous ranked probability score of {}",
        units=cases.attrs.get("units"),
    )


def twcrps(forecast: Forecast, observations: Observations, threshold: Values) -> xr.DataArray:
    """twCRPS = ∫ (F(x) − 1{x ≥ y})² dx from the threshold up (Baran and Lerch, section 4)."""
    forecast = checked_for_running_totals(forecast, observations)
    cases, observed = _cases_and_observed(forecast, observations)
    thresholds = as_thresholds(threshold, cases)
    return labelled(
        evaluate(forecast, "twcrps", observed.variable, thresholds.variable),
        cases,
        thresholds,
        observed,
        name="twcrps",
        long_name="threshold-weighted continuous ranked probability score of {}",
        units=cases.attrs.get("units"),
    )


def log_score(prediction: xr.Dataset, observations: Observations) -> xr.DataArray:
    """Minus the logarithm of the density at the observation, or of the point mass there."""
    families_of(prediction)
    cases, observed = _cases_and_observed(prediction, observations)
    units = cases.attrs.get("units")
    return labelled(
        evaluate(prediction, "log_score", observed.variable),
        cases,
        observed,
        name="log_score",
        long_name="logarithmic score of {}",
        units="1",
        comment=units and f"of the density of values in {units}",
    )


def brier_score(forecast: Forecast, observations: Observations, threshold: Values) -> xr.DataArray:
    """(P(X > r) − 1{y > r})² at the threshold r."""
    forecast = checked_for_running_totals(forecast, observations)
    cases, observed = _cases_and_observed(forecast, observations)
    thresholds = as_thresholds(threshold, cases)
    probability = evaluate(forecast, "exceedance", thresholds.variable)
    return labelled(
        over_cases(
            partial(_brier, cases.attrs.get("units")),
            probability,
            observed.variable,
            thresholds.variable,
        ),
        cases,
        thresholds,
        observed,
        name="brier_score",
        long_name="Brier score of {} above the threshold",
        units="1",
    )


def _brier(
    units: str | None, probability: np.ndarray, observed: np.ndarray, threshold: np.ndarray
) -> np.ndarray:
    happened = exceeds(units, observed, threshold)
    return np.where(np.isnan(observed), np.nan, (probability - happened) ** 2)


def quantile_score(forecast: Forecast, observations: Observations, q: Values) -> xr.DataArray:
    """The pinball loss (1{y < x} − q) (x − y) of the quantile x at level q."""
    forecast = checked_for_running_totals(forecast, observations)
    cases, observed = _cases_and_observed(forecast, observations)
    levels = as_levels(q, cases, ends=False)
    predicted = evaluate(forecast, "quantile", levels.variable)
    return labelled(
        over_cases(_pinball, predicted, observed.variable, levels.variable),
        cases,
        levels,
        observed,
        name="quantile_score",
        long_name="quantile score of {}",
        units=cases.attrs.get("units"),
    )


def _pinball(predicted: np.ndarray, observed: np.ndarray, level: np.ndarray) -> np.ndarray:
    return np.abs(((observed < predicted) - level) * (predicted - observed))


def pit(
    prediction: xr.Dataset,
    observations: Observations,
    *,
    obs_resolution: Resolution | None = None,
    seed: int = 0,
) -> xr.DataArray:
    """The predictive CDF at the observation, randomised on a point mass or over its rounding."""
    families_of(prediction)
    cases, observed = _cases_and_observed(prediction, observations)
    units = cases.attrs.get("units")
    values = pit_values(prediction, observed, resolution_in(units, obs_resolution), seed)
    if obs_resolution is None and values.chunks is None:
        _warn_of_rounding(prediction, observed.variable, units)
    return labelled(
        values,
        cases,
        observed,
        name="pit",
        long_name="probability integral transform of observed {}",
        units="1",
    )


def _warn_of_rounding(prediction: xr.Dataset, observed: xr.Variable, units: str | None) -> None:
    if step := float(rounding_step(observed)):
        errors = evaluate(prediction, "crps", observed)
        if errors.notnull().any() and distorts_pit(np.asarray(step), errors.mean().values):
            warn(rounding_caution(step, units))


def pit_values(
    prediction: xr.Dataset, observed: xr.DataArray, resolution: float | None, seed: int
) -> xr.Variable:
    """F(y), or P(X < low) + u P(low ≤ X ≤ high) for a uniform u if y has a range or a mass."""
    if resolution is None and not has_point_masses(prediction):
        return evaluate(prediction, "cdf", observed.variable)
    ends = observed_range(observed, resolution) if resolution else (observed.variable,) * 2
    low, high = _pit_range(prediction, *ends)
    return over_cases(_between, low, high, _draws(prediction, observed, "pit", seed))


def has_point_masses(prediction: xr.Dataset) -> bool:
    """Whether a prediction is censored."""
    return any(family.censored for family in families_of(prediction))


def _pit_range(
    prediction: xr.Dataset, low: xr.Variable, high: xr.Variable
) -> tuple[xr.Variable, xr.Variable]:
    return evaluate(prediction, "lowest_pit", low), evaluate(prediction, "highest_pit", high)


def covered_share(
    forecast: Forecast, observed: xr.DataArray, present: xr.Variable | None, coverage: float
) -> xr.Variable:
    """The chance that the randomised PIT or rank lies in the central interval of levels.

    It is NaN where an observation is on no point mass and ties with none of the members, of which
    there are ``present``. Counting all dry days as inside would flatter any forecast of rain.
    """
    if present is None:
        assert isinstance(forecast, xr.Dataset)
        low, high = _pit_range(forecast, observed.variable, observed.variable)
        tied = high - low > _LEAST_MASS
    else:
        ends = observed_range(observed, None)
        first, last = (evaluate(forecast, "rank", *ends, xr.Variable((), u)) for u in (0, 1 - 1e-9))
        low, high, tied = (first - 1) / (present + 1), last / (present + 1), last > first
    return over_cases(partial(_share_inside, coverage), low, high, tied)


def _share_inside(
    coverage: float, low: np.ndarray, high: np.ndarray, tied: np.ndarray
) -> np.ndarray:
    inside = np.minimum(high, 0.5 + coverage / 2) - np.maximum(low, 0.5 - coverage / 2)
    return np.maximum(inside, 0) / np.where(tied, high - low, np.nan)


def _between(low: np.ndarray, high: np.ndarray, draw: np.ndarray) -> np.ndarray:
    return low + draw * (high - low)


def rank(
    ensemble: xr.DataArray,
    observations: Observations,
    *,
    obs_resolution: Resolution | None = None,
    seed: int = 0,
) -> xr.DataArray:
    """The observation's place among the members present, from 1, with ties broken at random."""
    require_ensemble(ensemble, "The rank")
    ensemble = checked_for_running_totals(ensemble, observations)
    cases, observed = _cases_and_observed(ensemble, observations)
    resolution = resolution_in(cases.attrs.get("units"), obs_resolution)
    return labelled(
        rank_values(ensemble, observed, resolution, seed),
        cases,
        observed,
        name="rank",
        long_name="rank of observed {} among the members",
        units="1",
    )


def rank_values(
    ensemble: xr.DataArray, observed: xr.DataArray, resolution: float | None, seed: int
) -> xr.Variable:
    """The rank, where every member that would be reported as the observation ties with it."""
    draws = _draws(ensemble, observed, "rank", seed)
    return evaluate(ensemble, "rank", *observed_range(observed, resolution), draws)


def _draws(forecast: Forecast, observed: xr.DataArray, purpose: str, seed: int) -> xr.Variable:
    """A uniform number for each case, whatever the chunks."""
    cases = cases_of(forecast)
    scored = observed if observed.ndim > cases.ndim else cases
    chunks = case_chunks(observed) | case_chunks(forecast)
    return over_cases(uniform, case_keys(scored, chunks, purpose, seed))
