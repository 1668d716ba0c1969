"""Probabilities, quantiles and moments of an ensemble or a predictive distribution.

The accessor's methods document each of them for users.
"""

import numpy as np
import xarray as xr

from gridemos.cube.cf.units import ratio
from gridemos.forecast.arguments import Values, as_levels, as_thresholds
from gridemos.forecast.broadcasting import over_cases
from gridemos.forecast.evaluation import Forecast, checked_cases, evaluate, labelled
from gridemos.forecast.predictive import families_of
from gridemos.forecast.scenarios import members, sample

__all__ = [
    "cdf", "exceedance", "interval", "mean", "median", "members", "pdf", "quantile", "sample",
    "std",
]  # fmt: skip


def cdf(forecast: Forecast, x: Values) -> xr.DataArray:
    """P(X ≤ x)."""
    return _probability(forecast, "cdf", x, "at or below")


def exceedance(forecast: Forecast, threshold: Values) -> xr.DataArray:
    """P(X > threshold)."""
    return _probability(forecast, "exceedance", threshold, "above")


def _probability(forecast: Forecast, formula: str, values: Values, side: str) -> xr.DataArray:
    cases = checked_cases(forecast)
    thresholds = as_thresholds(values, cases)
    return labelled(
        evaluate(forecast, formula, thresholds.variable),
        cases,
        thresholds,
        name=f"probability_of_{{}}_{side.replace(' ', '_')}_threshold",
        long_name=f"probability of {{}} {side} the threshold",
        units="1",
    )


def pdf(prediction: xr.Dataset, x: Values) -> xr.DataArray:
    """The probability density at x."""
    families_of(prediction)
    cases = checked_cases(prediction)
    points, units = as_thresholds(x, cases), cases.attrs.get("units")
    return labelled(
        over_cases(_density, evaluate(prediction, "log_pdf", points.variable)),
        cases,
        points,
        name="{}_density",
        long_name="probability density of {}",
        units=units and ratio("1", units),
    )


def _density(log_density: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(log_density)


def quantile(forecast: Forecast, q: Values) -> xr.DataArray:
    """The value that is not exceeded with probability q."""
    cases = checked_cases(forecast)
    levels = as_levels(q, cases)
    return _quantity(evaluate(forecast, "quantile", levels.variable), cases, "quantile", levels)


def median(forecast: Forecast) -> xr.DataArray:
    """The quantile at one half."""
    cases = checked_cases(forecast)
    return _quantity(evaluate(forecast, "quantile", xr.Variable((), 0.5)), cases, "median")


def mean(forecast: Forecast) -> xr.DataArray:
    """The expected value."""
    cases = checked_cases(forecast)
    return _quantity(evaluate(forecast, "mean"), cases, "mean")


def std(forecast: Forecast) -> xr.DataArray:
    """The standard deviation; of an ensemble, with divisor M − 1."""
    cases = checked_cases(forecast)
    return labelled(
        evaluate(forecast, "std"),
        cases,
        name="{}_standard_deviation",
        long_name="standard deviation of {}",
        units=cases.attrs.get("units"),
    )


def interval(forecast: Forecast, coverage: Values) -> xr.DataArray:
    """The ends of the central interval that holds the probability ``coverage``."""
    cases = checked_cases(forecast)
    nominal = as_levels(coverage, cases, "coverage")
    labels = xr.Variable("bound", ["lower", "upper"], {"long_name": "end of the interval"})
    side = xr.DataArray([-0.5, 0.5], dims="bound", coords={"bound": labels})
    ends = evaluate(forecast, "quantile", 0.5 + side.variable * nominal.variable)
    return _quantity(ends, cases, "interval", side, nominal)


def _quantity(
    values: xr.Variable, cases: xr.DataArray, what: str, *arguments: xr.DataArray
) -> xr.DataArray:
    """A result that is itself a value of the forecast quantity."""
    return labelled(
        values,
        cases,
        *arguments,
        name=f"{{}}_{what}",
        long_name=f"{what} of {{}}",
        units=cases.attrs.get("units"),
        standard_name=cases.attrs.get("standard_name"),
    )
