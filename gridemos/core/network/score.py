"""The CRPS of a family from a table of its quantiles, so that one program trains every family.

CRPS = 2 ∫ (1[y < Q(p)] − p) (Q(p) − y) dp over 0 < p < 1, where Q is the quantile function. It is
summed by Gauss-Legendre quadrature. Q(p) = location + scale · z(p, r), cut off at the limits.
The standard quantiles z depend on one number r: the shape, or for a family that starts at a fixed
point, how many scales the location lies above that point.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gridemos.core.network.layers import Array
from gridemos.core.registry import FAMILIES

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_LEVELS = ((_NODES + 1) / 2).astype(np.float32)
_ROWS = 256
#: The range of r for the families that start at a fixed point. Beyond it z hardly changes.
_FROM_A_POINT = {"tn": (-5.0, 6.0), "csg0": (0.15, 12.0)}
#: The families that a network serves.
NETWORK_MODELS = ("tn", "normal", "logistic", "t", "gev", "gev0", "csg0")


class Quantiles(NamedTuple):
    """A family, in numbers alone."""

    #: z on (r, level), for values of r that are evenly spaced over ``span``.
    table: Array
    span: Array
    from_a_point: Array
    limits: Array
    #: The shape is 1/df for "t" and the shift for "csg0".
    shape_bounds: Array


def quantiles_of(
    model: str, limits: tuple[float, float], shape_bounds: tuple[float, float]
) -> Quantiles:
    low, high = _FROM_A_POINT.get(model, (shape_bounds[0], shape_bounds[1] + 1e-3))
    r = np.linspace(low, high, _ROWS)[:, None]
    if model == "csg0":
        table = special.gammaincinv(r * r, _LEVELS) / r - r
    elif model == "tn":
        table = -special.ndtri((1 - _LEVELS) * special.ndtr(r))
    else:
        standard = parameters_of(model, 0 * r, 1 + 0 * r, r)
        table = FAMILIES[model.removesuffix("0")].distribution.quantile(_LEVELS, *standard)
    numbers = table, (low, high), model in _FROM_A_POINT, limits, shape_bounds
    return Quantiles(*(np.asarray(each, np.float32) for each in numbers))


def parameters_of(model: str, location: Array, scale: Array, shape: Array) -> tuple[Array, ...]:
    """The parameters of the family's distribution, in their order."""
    if model in _FROM_A_POINT:
        location = np.maximum(location, _FROM_A_POINT[model][0] * scale - shape)
    if model == "csg0":  # the gamma has the mean location + shift, and the sd scale
        mean = location + shape
        return (mean / scale) ** 2, scale * scale / mean, shape
    if model == "t":
        return location, scale, 1 / shape
    return (location, scale, shape) if model in ("gev", "gev0") else (location, scale)


def crps(
    xp: Any,
    family: Quantiles,
    outcome: Array,
    location: Array,
    scale: Array,
    shape: Array,
    power: float | None = None,
) -> Array:
    """On the scale of the model. With the ``power`` that it was raised to, in the user's units."""
    low, high = family.span
    location = xp.where(family.from_a_point, xp.maximum(location, low * scale - shape), location)
    r = xp.where(family.from_a_point, (location + shape) / scale, shape)
    position = xp.clip((r - low) / (high - low), 0, 1) * (_ROWS - 1)
    row = xp.minimum(position.astype("i4"), _ROWS - 2)
    below, above = family.table[row], family.table[row + 1]
    standard = below + (position - row.astype("f4"))[..., None] * (above - below)
    quantiles = xp.clip(location[..., None] + scale[..., None] * standard, *family.limits)
    if power:
        quantiles, outcome = (xp.sign(x) * xp.abs(x) ** (1 / power) for x in (quantiles, outcome))
    excess = quantiles - outcome[..., None]
    return (excess * ((excess > 0) - _LEVELS)) @ _WEIGHTS.astype(np.float32)
