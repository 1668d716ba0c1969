"""The values that each option of a model may take, and the options that go together."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from gridemos.core.network.score import NETWORK_MODELS
from gridemos.core.registry import FAMILIES
from gridemos.cube.time.instants import DAY, parse_duration
from gridemos.errors import InputError, Option
from gridemos.model.limits_and_power import (
    checked_limits,
    checked_power,
    require_room,
)
from gridemos.model.options import verb
from gridemos.model.presets import (
    ADAPTIVE_MODELS,
    WINDOW_OPTIONS,
    differs_from_default,
)

if TYPE_CHECKING:
    from gridemos.model.specification import Specification

_CHOICES = {
    "window_unit": ("days", "runs"),
    "pooling": ("local", "regional", "labels", "neighbourhood", "nearest", "clusters"),
    "score": (None, "crps", "log"),
    "regime_training": ("auto", "split", "shared"),
    "shrink_to": (None, "pooled", "default"),
    "site_bias": (False, True),
    "estimator": (None, "adaptive", "network"),
    "spread_link": (None, "log"),
}
_DEFAULT_POOL_SIZES = {"neighbourhood": 3, "nearest": 10, "clusters": 5}


def check_and_normalise(spec: Specification) -> None:
    """Refuse bad options, and give the others their one spelling, while ``spec`` is being made."""
    for name, choices in _CHOICES.items():
        value = getattr(spec, name)
        if not isinstance(value, str | bool | np.bool_ | None) or value not in choices:
            shown = (
                Option(name, value) if np.isscalar(value) else f"{name}=<{type(value).__name__}>"
            )
            raise InputError(shown, f" is not known. Choose from {list(choices)}.")
    if spec.pool_size is None:
        _set(spec, "pool_size", _DEFAULT_POOL_SIZES.get(spec.pooling))
    for name in ("site_bias", "deterministic", "final", "blended"):
        _set(spec, name, bool(getattr(spec, name)))
    _set(spec, "obs_delay", parse_duration(spec.obs_delay, option="obs_delay"))
    for name in ("window", "min_cases", "pool_size"):
        _set(spec, name, _count(name, getattr(spec, name)))
    _set(spec, "threshold", _number("threshold", spec.threshold, -math.inf))
    _set(spec, "half_life", _number("half_life", spec.half_life, 0.0))
    _set(spec, "shrinkage", _number("shrinkage", spec.shrinkage or None, 0.0) or 0.0)
    _check_model(spec)
    _check_family_options(spec)
    _check_shape_bounds(spec)
    _check_pooling(spec)
    _check_refit_every(spec)
    _check_estimator(spec)


def _set(spec: Specification, name: str, value: object) -> None:
    object.__setattr__(spec, name, value)


def _check_model(spec: Specification) -> None:
    names = spec.model.lower().split("-") if isinstance(spec.model, str) else []
    if not 0 < len(names) == len(set(names) & set(FAMILIES)) <= 2:
        raise InputError(
            Option("model", spec.model),
            f" is not known. Choose a family from {list(FAMILIES)}, or "
            f"two different ones for a switching model, such as 'tn-ln'.",
        )
    _set(spec, "model", "-".join(names))
    if len(names) == 2 and spec.threshold is None:
        raise InputError(
            Option("model", spec.model),
            " switches family at a threshold of the ensemble median, and none was given. Pass ",
            (
                Option("threshold", ...),
                " in the forecast's units; ",
                verb("tune"),
                " finds one.",
            ),
        )
    if len(names) == 1 and spec.threshold is not None:
        raise InputError(
            (
                Option("threshold", spec.threshold),
                " has no effect on ",
                Option("model", spec.model),
            ),
            ". Leave it out, or choose a switching model such as 'tn-ln'.",
        )


def _check_family_options(spec: Specification) -> None:
    _set(spec, "limits", checked_limits(spec.limits))
    _set(spec, "power", checked_power(spec.power, spec.limits))
    require_room(spec.model, spec.limits)
    _set(spec, "df", _number("df", spec.df, 0.0))
    if spec.df is not None and "t" not in spec.model.split("-"):
        raise InputError(Option("df", spec.df), " is for ", Option("model", "t"), " alone.")
    if spec.df is not None and spec.df < 2:
        raise InputError(Option("df", spec.df), " gives no finite variance. Give at least 2.")


def _check_shape_bounds(spec: Specification) -> None:
    try:
        low, high = (float(bound) for bound in spec.shape_bounds)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -1 < low <= high < 1:
        raise InputError(
            Option("shape_bounds", spec.shape_bounds),
            " must be (low, high) with -1 < low <= high "
            "< 1: beyond that the likelihood or the mean is unbounded.",
        )
    _set(spec, "shape_bounds", (low, high))


def _check_pooling(spec: Specification) -> None:
    if not isinstance(spec.pool_labels, str | None):
        raise InputError(
            Option("pool_labels"),
            f" is a {type(spec.pool_labels).__name__}. Give the name of a "
            f"coordinate, or a DataArray on the forecast's locations.",
        )
    if (spec.pooling == "labels") != (spec.pool_labels is not None):
        raise InputError(
            (Option("pooling", "labels"), " and ", Option("pool_labels", ...)),
            " go together. Give both.",
        )
    if spec.pool_size is not None and spec.pooling not in _DEFAULT_POOL_SIZES:
        raise InputError(
            (Option("pool_size"), " has no effect on ", Option("pooling", spec.pooling)),
            f". Leave it out, or choose from {list(_DEFAULT_POOL_SIZES)}.",
        )
    if spec.pooling == "neighbourhood" and (spec.pool_size or 0) % 2 == 0:
        raise InputError(
            Option("pool_size", spec.pool_size), " has no centre point. Give an odd width."
        )
    if spec.pooling == "regional" and spec.shrink_to == "pooled":
        raise InputError(
            "A regional fit is the pooled fit. Use ", Option("shrink_to", "default"), "."
        )


def _check_refit_every(spec: Specification) -> None:
    if spec.refit_every is None:
        return
    given = Option("refit_every", spec.refit_every)
    every = parse_duration(spec.refit_every, option="refit_every")
    if every < DAY or every % DAY:
        raise InputError(given, " must be a whole number of days, such as '7d'.")
    if spec.static:
        raise InputError(given, " has no effect on ", Option("window", None), ". Leave it out.")
    _set(spec, "refit_every", None if every == DAY else every)


def _check_estimator(spec: Specification) -> None:
    if spec.seed is not None:
        if not spec.network:
            raise InputError(
                Option("seed"), " is for ", Option("estimator", "network"), ". Leave it out."
            )
        _set(spec, "seed", None if spec.seed == 0 else _count("seed", spec.seed))
    if not spec.estimator:
        return
    chosen = Option("estimator", spec.estimator)
    models = ADAPTIVE_MODELS if spec.adaptive else NETWORK_MODELS
    if spec.model not in models:
        raise InputError(
            (chosen, f" serves the models {list(models)}, not {spec.model!r}. "),
            (Option("preset", "auto"), " chooses one that suits the quantity."),
        )
    refused = [name for name in WINDOW_OPTIONS if differs_from_default(name, getattr(spec, name))]
    refused += ["window"] * (spec.window is not None and not spec.network)
    refused += ["half_life"] * (spec.half_life is not None and not spec.adaptive)
    for name in refused:
        raise InputError(Option(name), " has no effect on ", chosen, ". Leave one of them out.")


def _count(name: str, value: Any) -> int | None:
    if value is None:
        return None
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < 1:
        raise InputError(Option(name, value), " must be a whole number of at least 1.")
    return int(value)


def _number(name: str, value: Any, above: float) -> float | None:
    if value is None:
        return None
    if isinstance(value, xr.DataArray | np.ndarray) and value.ndim == 0:
        value = float(value)
    if (
        not isinstance(value, Real)
        or isinstance(value, bool)
        or not above < float(value) < math.inf
    ):
        kind = "a positive number" if above == 0 else "a finite number"
        raise InputError(Option(name, value), f" must be {kind}.")
    return float(value)
