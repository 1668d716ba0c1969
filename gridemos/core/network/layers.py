"""The arrays of an ensemble of networks, and the corrections that they give."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

#: NumPy arrays, or JAX's. ``xp`` is the module that they belong to.
Array = Any
Weights = Mapping[str, Array]

SIZES = {"number": 4, "embedding": 4, "unit_1": 32, "unit_2": 16, "output": 2}
#: What is learned by gradient descent, beside the embeddings, and the axes of each array.
LAYERS = {
    "layer_1": ("number", "unit_1", "input"),
    "embedding_layer": ("number", "unit_1", "embedding"),
    "bias_1": ("number", "unit_1"),
    "layer_2": ("number", "unit_2", "unit_1"),
    "bias_2": ("number", "unit_2"),
    "layer_3": ("number", "output", "unit_2"),
    "direct_layer": ("number", "output", "input"),
    "bias_3": ("number", "output"),
}
#: All that a prediction needs, beside the embeddings and the weight in the blend.
STORED = LAYERS | {
    "input_mean": ("input",),
    "input_sd": ("input",),
    "error_sd": (),
    "shape": (),
    "trust_elsewhere": (),
}

# Standardised inputs are cut off here, so that a wild value cannot give a wild forecast.
_FARTHEST_INPUT = 5.0
_LARGEST_LOG_FACTOR = 4.0
_CASES_IN_CACHE = 512


def shape_of(axes: tuple[str, ...], inputs: int) -> tuple[int, ...]:
    return tuple(SIZES.get(axis, inputs) for axis in axes)


def packed(weights: Weights) -> np.ndarray:
    """`STORED` as one vector."""
    return np.concatenate([np.ravel(weights[name]) for name in STORED], dtype=np.float32)


def unpacked(vectors: Array, inputs: int) -> dict[str, Array]:
    """The reverse of `packed`, along the last axis."""
    weights, start = {}, 0
    for name, axes in STORED.items():
        shape = shape_of(axes, inputs)
        part = vectors[..., start : start + math.prod(shape)]
        weights[name], start = part.reshape(vectors.shape[:-1] + shape), start + math.prod(shape)
    return weights


def standardised(weights: Weights, inputs: np.ndarray) -> np.ndarray:
    """Of (input, case). A missing input counts as its mean, and so does one that never varied."""
    sd = weights["input_sd"][:, None]
    values = inputs - weights["input_mean"][:, None]
    values *= np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
    np.clip(values, -_FARTHEST_INPUT, _FARTHEST_INPUT, out=values)
    np.copyto(values, 0, where=np.isnan(values))
    return values


def outputs(xp: Any, weights: Weights, inputs: Array, embedding: Array | None) -> Array:
    """(network, output, case) from inputs (input, case) and embeddings (network, axis, case)."""
    hidden = weights["layer_1"] @ inputs
    if embedding is not None:
        hidden += weights["embedding_layer"] @ embedding
    hidden += weights["bias_1"][..., None]
    hidden = weights["layer_2"] @ xp.maximum(hidden, 0)
    hidden += weights["bias_2"][..., None]
    direct = weights["direct_layer"] @ inputs + weights["bias_3"][..., None]
    return weights["layer_3"] @ xp.maximum(hidden, 0) + direct


def outputs_of_many(weights: Weights, inputs: np.ndarray, embedding: np.ndarray) -> np.ndarray:
    """`outputs` for raw inputs. An embedding of NaN is that of an unknown location: zero."""
    result = np.empty((SIZES["number"], SIZES["output"], inputs.shape[1]), np.float32)
    for start in range(0, inputs.shape[1], _CASES_IN_CACHE):
        part = (..., slice(start, start + _CASES_IN_CACHE))
        known = ~np.isnan(embedding[part])
        located = np.where(known, embedding[part], np.float32(0)) if known.any() else None
        result[part] = outputs(np, weights, standardised(weights, inputs[part]), located)
    return result


def corrected(
    xp: Any, location: Array, scale: Array, shift: Array, log_factor: Array
) -> tuple[Array, Array]:
    """A first guess, moved by ``shift`` scales and widened by exp(``log_factor``)."""
    log_factor = xp.clip(log_factor, -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR)
    return location + shift * scale, scale * xp.exp(log_factor)
