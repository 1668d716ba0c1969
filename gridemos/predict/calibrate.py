"""Fit and predict in one step."""

from typing import Unpack

import xarray as xr

from gridemos.errors import InputError
from gridemos.fit.training import fit_with_statistics
from gridemos.model.options import FitOptions
from gridemos.predict.prediction import apply_coefficients


def fit_and_predict(
    forecast: xr.DataArray, observations: xr.DataArray, **options: Unpack[FitOptions]
) -> tuple[xr.Dataset, xr.Dataset]:
    """Rolling coefficients and the predictions made with them, from one pass over the members."""
    if options.get("window", 0) is None:
        raise InputError(
            "window=None would calibrate each forecast on its own outcome. Give a window, or "
            "fit(window=None) on one period and predict() another."
        )
    coefficients, statistics = fit_with_statistics(forecast, observations, options)
    return coefficients, apply_coefficients(statistics, coefficients)


def calibrate(
    forecast: xr.DataArray, observations: xr.DataArray, **options: Unpack[FitOptions]
) -> xr.Dataset:
    """The predictive distribution of each run, trained on the runs before it."""
    return fit_and_predict(forecast, observations, **options)[1]
