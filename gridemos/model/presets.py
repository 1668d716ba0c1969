"""Named combinations of options."""

import math
from typing import Any, cast

import xarray as xr

from gridemos.cube.axes import Axes
from gridemos.cube.cf.metadata import Quantity, can_be_negative, quantity_of
from gridemos.cube.cf.quantities import Kind
from gridemos.errors import InputError, Option
from gridemos.model.options import DEFAULTS, FitOptions
from gridemos.model.predictors import has_neighbouring_leads

#: The families that the adaptive estimator serves.
ADAPTIVE_MODELS = ("t", "logistic", "normal")
#: The options that only a fit on a window has.
WINDOW_OPTIONS = (
    "window_unit", "pooling", "score", "shrinkage", "shrink_to", "site_bias", "pool_size",
    "pool_labels", "spread_link",
)  # fmt: skip

# Shrinking to the pooled fit would hold a year of every location in one task.
_MOST_POOLED_LOCATIONS = 5000


def apply_preset(forecast: xr.DataArray, axes: Axes, options: FitOptions) -> FitOptions:
    """The options of the chosen preset, under those that the user gave."""
    name = options.get("preset")
    if name is None:
        return options
    if name not in ("auto", "recommended"):
        raise InputError(Option("preset", name), " is not known. Choose 'auto' or 'recommended'.")
    if name == "recommended" and options.get("estimator") == "network":
        raise InputError(
            (Option("preset", name), " is a window of linear fits. With a network, use "),
            (Option("preset", "auto"), "."),
        )
    if "model" not in options:
        quantity_of(forecast).warn_of_assumed_kind()
    preset = _auto(forecast, axes, options) if name == "auto" else _recommended(forecast, axes)
    return preset | options


def _recommended(forecast: xr.DataArray, axes: Axes) -> FitOptions:
    preset: FitOptions = {"window": 365, "half_life": 120.0, "shrinkage": 10.0}
    preset["predictors"] = ["neighbouring_leads"] * has_neighbouring_leads(axes) + ["season"]
    quantity = quantity_of(forecast)
    if quantity.kind is not Kind.SPEED or can_be_negative(quantity):
        preset["model"] = "normal"
    else:
        preset["spread_predictors"] = ["squared_mean"]
    locations = math.prod(forecast.sizes[dim] for dim in axes.location)
    if locations > _MOST_POOLED_LOCATIONS:
        preset["shrink_to"] = "default"
    elif locations > 1:
        preset["site_bias"] = True
    return preset


def _auto(forecast: xr.DataArray, axes: Axes, options: FitOptions) -> FitOptions:
    """The adaptive estimator, or else a long window if the user asks for what only that has."""
    quantity, model = quantity_of(forecast), options.get("model")
    own_family = model is None or str(model).lower() in ADAPTIVE_MODELS
    family = _family_for(quantity, options) if own_family else FitOptions()
    if options.get("estimator") == "network":
        return family | {"half_life": 730.0} if own_family else family
    if own_family and not asks_for_a_window(options):
        return family | {"estimator": "adaptive", "half_life": 730.0}
    preset = _recommended(forecast, axes)
    if quantity.kind is Kind.SPEED and model in (None, "tn", "ln"):
        return preset
    preset.pop("spread_predictors", None)
    return preset | family | {"model": "normal" if quantity.kind is Kind.UNBOUNDED else "logistic"}


def asks_for_a_window(options: FitOptions) -> bool:
    given = cast(dict[str, Any], options)
    others = (differs_from_default(name, given.get(name)) for name in WINDOW_OPTIONS)
    return given.get("window") is not None or any(others)


def differs_from_default(option: str, value: Any) -> bool:
    if isinstance(value, xr.DataArray):
        return True
    return bool(value) and value != DEFAULTS[option]


def _family_for(quantity: Quantity, options: FitOptions) -> FitOptions:
    """The square root makes the errors of speeds and amounts nearly symmetric and even in size."""
    on_limits = quantity.kind in (Kind.AMOUNT, Kind.FRACTION) and options.get("df") is None
    family: FitOptions = {"model": "logistic" if on_limits else "t"}
    if quantity.limits != (None, None):
        family["limits"] = quantity.limits
    # A speed or an amount that is stated to be a pure number has been transformed already.
    skewed = quantity.kind in (Kind.SPEED, Kind.AMOUNT) and quantity.units != "1"
    if skewed and options.get("limits", True) is not None:
        family["power"] = 0.5
    return family
