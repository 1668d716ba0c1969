"""Synthetic forecasts and predictions that need no fit."""

import xarray as xr

from gridemos.datasets import synthetic_stations
from gridemos.forecast.predictive import distribution


def named_stations(**options):
    """Stations known by name alone, since chunking makes latitude and longitude lazy too."""
    return [part.reset_coords(drop=True) for part in synthetic_stations(**options)]


def switching_prediction(forecast):
    """A TN-GEV prediction about the ensemble mean, with the regime unknown in the first run."""
    centre = forecast.mean("realization", keep_attrs=True).astype(float)
    regime = (centre > 5).astype("i1")
    regime[{"forecast_reference_time": 0}] = -1
    lower = distribution("tn", location=centre, scale=1.5)
    upper = distribution("gev", location=centre, scale=1.2, shape=0.1)
    both = xr.Dataset({**lower.where(regime == 0), **upper.where(regime == 1), "regime": regime})
    described = {"forecast_name": "wind", "forecast_standard_name": "wind_speed"}
    return both.assign_attrs(lower.attrs | described | {"model": "tn-gev"})
