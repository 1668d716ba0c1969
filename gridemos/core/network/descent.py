"""Gradient descent with early stopping, by JAX and Optax.

Batches are drawn in NumPy and all arrays are padded to a few sizes, so the compiled program does
not depend on the number of cases or on the family. A process compiles it once or twice.
"""

from collections.abc import Callable, Sequence
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gridemos.core.network import layers
from gridemos.core.network.layers import LAYERS, SIZES, Array, Weights
from gridemos.core.network.score import Quantiles, crps
from gridemos.extras import require

_BATCH, _STEPS_A_ROUND, _HELD_OUT = 256, 20, 4096
_MOST_ROUNDS, _PATIENCE = 150, 6
_LEARNING_RATE, _WEIGHT_DECAY = 5e-3, 0.05
# The weights that are kept are a running mean over the steps, which forgets at this rate.
_AVERAGING = 0.04
# This share of cases hides its location, so that the network also learns an unknown one.
_UNKNOWN_SHARE = 0.1
# The strength of the group lasso, times the root of the number of cases.
_INPUT_PENALTY = 0.3


class Cases(NamedTuple):
    #: Standardised, on (case, input).
    inputs: Array
    #: The row of the embedding. Row 0 stands for an unknown location.
    site: Array
    outcome: Array
    #: The first guess. Where its shape is NaN, the shape is learned.
    location: Array
    scale: Array
    shape: Array


def libraries() -> tuple[ModuleType, ModuleType]:
    jax, optax = (
        require(name, extra="network", purpose="Training a network") for name in ("jax", "optax")
    )
    return jax, optax


def shapes_of(xp: Any, weights: Weights, family: Quantiles) -> Array:
    """The shape that each network has learned."""
    low, high = family.shape_bounds
    return low + (high - low) * (1 + xp.tanh(2 * weights["shape"])) / 2


@cache
def _programs() -> tuple[Callable, Callable]:
    """The start of the optimiser, and a round of steps that ends with the held-out score."""
    jax, optax = libraries()
    xp = jax.numpy
    optimiser = optax.adamw(_LEARNING_RATE, weight_decay=_WEIGHT_DECAY)

    def score(weights: Weights, cases: Cases, family: Quantiles) -> Array:
        rows = weights["embedding"][xp.arange(SIZES["number"])[:, None], cases.site]
        rows = xp.where(cases.site[..., None] > 0, rows, 0)
        output = layers.outputs(xp, weights, cases.inputs.mT, rows.mT)
        location, scale = layers.corrected(
            xp, cases.location, cases.scale, output[:, 0], output[:, 1]
        )
        learned = shapes_of(xp, weights, family)[:, None]
        shape = xp.where(xp.isnan(cases.shape), learned, cases.shape)
        return crps(xp, family, cases.outcome, location, scale, shape).mean()

    def loss(weights: Weights, cases: Cases, family: Quantiles, unit: Array, pull: Array) -> Array:
        # A group lasso (Yuan and Lin 2006) on all weights of each input silences useless ones.
        squares = (weights["layer_1"] ** 2).sum(axis=1) + (weights["direct_layer"] ** 2).sum(axis=1)
        return score(weights, cases, family) / unit + pull * xp.sqrt(squares + 1e-6).mean(0).sum()

    def a_round(state: Any, batches: Cases, held_out: Cases, family: Quantiles, *rest: Any) -> Any:
        def step(state: Any, batch: Cases) -> tuple[Any, None]:
            weights, average, moments = state
            gradient = jax.grad(loss)(weights, batch, family, *rest)
            updates, moments = optimiser.update(gradient, moments, weights)
            weights = optax.apply_updates(weights, updates)
            return (weights, optax.incremental_update(weights, average, _AVERAGING), moments), None

        state, _ = jax.lax.scan(step, state, batches)
        return state, score(state[1], held_out, family)

    return jax.jit(optimiser.init), jax.jit(a_round)


def _first_weights(inputs: int, width: int, sites: int, random: np.random.Generator) -> Weights:
    """The last layers start at zero, so training starts from the first guess."""
    weights = {name: np.zeros(layers.shape_of(axes, width), "f4") for name, axes in LAYERS.items()}
    for name, count in (("layer_1", inputs), ("embedding_layer", None), ("layer_2", None)):
        used = weights[name][..., :count]
        used[:] = random.normal(0, used.shape[-1] ** -0.5, used.shape)
    rows = 16 * 8 ** int(np.ceil(np.log(max(sites / 16, 1)) / np.log(8)))
    weights["embedding"] = np.zeros((SIZES["number"], rows, SIZES["embedding"]), "f4")
    return weights | {"shape": np.zeros(SIZES["number"], "f4")}


def descend(
    cases: Cases,
    held_out: Sequence[np.ndarray],
    family: Quantiles,
    unit: float,
    random: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Train each network on all but its ``held_out`` cases, for as long as those gain."""
    jax, _ = libraries()
    start, a_round = _programs()
    count, inputs = cases.inputs.shape
    width = -(-inputs // 32) * 32
    cases = cases._replace(inputs=np.pad(cases.inputs, [(0, 0), (0, width - inputs)]))
    trained_on = [np.setdiff1d(np.arange(count), own, assume_unique=True) for own in held_out]
    weights = _first_weights(inputs, width, int(cases.site.max()) + 1, random)
    judged = np.stack([np.resize(random.permutation(own), _HELD_OUT) for own in held_out])
    constants = family, np.float32(unit), np.float32(_INPUT_PENALTY / count**0.5)

    def batches() -> Cases:
        drawn = np.stack([random.choice(own, (_STEPS_A_ROUND, _BATCH)) for own in trained_on], 1)
        chosen = Cases(*(column.take(drawn, axis=0) for column in cases))
        chosen.site[random.random(drawn.shape) < _UNKNOWN_SHARE] = 0
        return chosen

    with jax.default_device(jax.devices("cpu")[0]):
        state = jax.device_put((weights, weights, start(weights)))
        judges = jax.device_put(Cases(*(column[judged] for column in cases)))
        lowest, best, best_round = np.inf, weights, 0
        for done in range(_MOST_ROUNDS):
            state, score = a_round(state, batches(), judges, *constants)
            if float(score) < lowest * (1 - 1e-4):
                lowest, best, best_round = float(score), state[1], done
            if done - best_round >= _PATIENCE + best_round // 5:
                break
    found = {name: np.array(array) for name, array in best.items()}
    return found | {name: found[name][..., :inputs] for name in ("layer_1", "direct_layer")}
