"""Holding each day's options to those that the store was started with."""

from typing import Any

import numpy as np
import xarray as xr

from gridemos.cube.axes import member_dim
from gridemos.cube.space.locations import match_locations
from gridemos.cube.time.instants import format_duration, parse_duration
from gridemos.errors import InputError
from gridemos.io.store.frame import Frame
from gridemos.model.groups import resolve_groups
from gridemos.model.options import DEFAULTS, FitOptions
from gridemos.model.predictors import resolve_predictors
from gridemos.model.presets import apply_preset
from gridemos.model.specification import Specification

_PREDICTOR_OPTIONS = ("predictors", "spread_predictors")
_SETTLED_IF_NONE = ("pool_size", "shrink_to")


def continued(
    stored: Specification, frame: Frame, forecast: xr.DataArray | None, options: FitOptions
) -> Specification:
    """The store's model with today's predictor fields. Options that differ are refused."""
    for name in options.keys() - DEFAULTS.keys():
        raise TypeError(f"Unknown option {name!r}. The options are {list(DEFAULTS)}.")
    given: dict[str, Any] = dict(apply_preset(frame.cases, frame.axes, options))
    held: dict[str, Any] = dict(stored.to_options())
    differing = [
        f"{name}={_shown(given[name])} where the store has {_shown(held[name])}"
        for name in held
        if name in given and not _agrees(name, given[name], stored, frame, forecast)
    ]
    if differing:
        raise InputError(
            f"The settings differ from the store's: {'; '.join(differing)}. Leave them out to "
            "carry on, or start a new store."
        )
    for name in _PREDICTOR_OPTIONS:
        stored = stored.with_fields(given.get(name))
    return stored


def _agrees(
    name: str, value: Any, stored: Specification, frame: Frame, forecast: xr.DataArray | None
) -> bool:
    held = getattr(stored, name)
    if name in _PREDICTOR_OPTIONS:
        return resolve_predictors(value, name)[0] == held
    if name == "groups" and not isinstance(value, str):
        if not stored.member_labels:
            return False
        trained = xr.DataArray(list(stored.member_labels), name="member")
        members = trained if forecast is None else forecast[member_dim(forecast)]
        _, labels, groups = resolve_groups(value, members)
        known = set(zip(stored.member_labels, stored.member_groups, strict=True))
        return set(zip(labels, groups, strict=True)) <= known
    if name == "pool_labels" and isinstance(value, xr.DataArray):
        if held is None:
            return False
        labels_given = match_locations(value, frame.cases, what="pool labels").variable
        return labels_given.broadcast_equals(frame.cases[held].variable)
    if name == "obs_delay":
        return parse_duration(value, option=name) == held
    if name == "shrinkage":
        value = value or 0.0
    return (value is None and name in _SETTLED_IF_NONE) or np.array_equal(value, held)


def _shown(value: Any) -> str:
    if isinstance(value, np.timedelta64):
        return repr(format_duration(value))
    if isinstance(value, xr.DataArray):
        return f"<the field {value.name!r}>"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_shown(item)}" for key, item in value.items()) + "}"
    return repr(value)
