"""Named combinations of options."""

import math

import xarray as xr

from gridemos.cube.axes import Axes
from gridemos.cube.cf.metadata import can_be_negative, quantity_of
from gridemos.cube.cf.quantities import Kind
from gridemos.errors import InputError, Option
from gridemos.model.options import FitOptions
from gridemos.model.predictors import has_neighbouring_leads

# Shrinking to the pooled fit would hold a year of every location in one task.
_MOST_POOLED_LOCATIONS = 5000


def apply_preset(forecast: xr.DataArray, axes: Axes, options: FitOptions) -> FitOptions:
    """The options of the chosen preset, under those that the user gave."""
    name = options.get("preset")
    if name is None:
        return options
    if name != "recommended":
        raise InputError(Option("preset", name), " is not known. The one preset is 'recommended'.")
    preset: FitOptions = {"window": 365, "half_life": 120.0, "shrinkage": 10.0}
    preset["predictors"] = ["neighbouring_leads"] * has_neighbouring_leads(axes) + ["season"]
    quantity = quantity_of(forecast)
    if "model" not in options:
        quantity.warn_of_assumed_kind()
    if quantity.kind is not Kind.SPEED or can_be_negative(quantity):
        preset["model"] = "normal"
    else:
        preset["spread_predictors"] = ["squared_mean"]
    locations = math.prod(forecast.sizes[dim] for dim in axes.location)
    if locations > _MOST_POOLED_LOCATIONS:
        preset["shrink_to"] = "default"
    elif locations > 1:
        preset["site_bias"] = True
    return preset | options
