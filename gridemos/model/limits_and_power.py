"""The options that change a family's distribution, ``limits`` and ``power``: checked and stored."""

import json
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from gridemos.core.family import Family
from gridemos.core.registry import FAMILIES, family_of
from gridemos.errors import Either, InputError, Option

#: The lower and the upper limit, in the units of the quantity. None where there is none.
Limits = tuple[float | None, float | None]
#: The attributes of a prediction that say what its parameters mean.
DISTRIBUTION_ATTRS = ("model", "limits", "power")

# Beyond these, raised values overflow or lose their digits in single precision.
_POWERS = (0.1, 4.0)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def checked_limits(limits: Any) -> Limits | None:
    """``limits`` as a pair of floats, with None for an open end; None if both are open."""
    if limits is None:
        return None
    ends = list(limits) if isinstance(limits, tuple | list) else np.ravel(limits).tolist()
    if len(ends) == 2 and all(end is None or _is_number(end) for end in ends):
        lower = -math.inf if ends[0] is None else float(ends[0])
        upper = math.inf if ends[1] is None else float(ends[1])
        if lower < upper:
            low, high = (end if math.isfinite(end) else None for end in (lower, upper))
            return None if low is None and high is None else (low, high)
    raise InputError(
        Option("limits"),
        f" must be a lower limit and a higher upper one, not {limits!r}. For rain give ",
        Either("limits=(0, None)", "--limits 0,none"),
        ".",
    )


def checked_power(power: Any, limits: Limits | None) -> float | None:
    """``power`` as a float, or None if it changes nothing."""
    if power is None or (_is_number(power) and power == 1):
        return None
    if not _is_number(power) or not _POWERS[0] <= power <= _POWERS[1]:
        raise InputError(
            Option("power", power),
            f" must be a number from {_POWERS[0]:g} to {_POWERS[1]:g}, such as 0.5 for the root.",
        )
    lower, upper = limits or (None, None)
    if (lower is not None and lower < 0) or (upper is not None and upper <= 0):
        raise InputError(
            (Option("power"), " is for values from zero up, but ", Option("limits", limits)),
            " allows others. Give limits from zero up, or no power.",
        )
    return float(power)


def require_room(model: str, limits: Limits | None) -> None:
    """Refuse an upper limit that leaves a family for values from zero up no range."""
    upper = limits[1] if limits else None
    if upper is not None and upper <= 0:
        for name in model.split("-"):
            base = FAMILIES[name].distribution
            if upper <= max(base.lowest, base.limits[0]):
                raise InputError(
                    (Option("model", name), " is for values from zero up, which "),
                    (Option("limits", limits), " rules out. Give an upper limit above zero."),
                )


def limits_attr(limits: Limits) -> str:
    """As an attribute that NetCDF and Zarr both hold."""
    return json.dumps(limits)


def limits_from_attr(text: str | None) -> Limits | None:
    """The inverse of `limits_attr`."""
    return checked_limits(json.loads(text)) if text else None


def families_in(attrs: Mapping[Any, Any]) -> tuple[Family, ...]:
    """The families that a result's attributes describe, for products and scores."""
    limits = limits_from_attr(attrs.get("limits"))
    power = checked_power(attrs.get("power"), limits)
    return tuple(family_of(name, limits=limits, power=power) for name in attrs["model"].split("-"))
