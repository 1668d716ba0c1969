"""Random numbers that are a hash of where they are used, so that no chunking can change them."""

import hashlib

import numpy as np
from numpy.typing import NDArray

from gridemos.core.distributions.elementwise import Floats

Keys = NDArray[np.uint64]

# The constants of SplitMix64 (Steele, Lea and Flood 2014).
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def _hash(state: Keys | np.uint64, counter: Keys | np.uint64) -> Keys:
    with np.errstate(over="ignore"):
        bits = state + (counter + np.uint64(1)) * _INCREMENT
        for shift, multiplier in zip((30, 27), _MULTIPLIERS, strict=True):
            bits = (bits ^ (bits >> np.uint64(shift))) * multiplier
        return np.asarray(bits ^ (bits >> np.uint64(31)))


def axis_keys(label: str, size: int) -> Keys:
    """One key for each position along an axis. Each label gives an unrelated sequence."""
    state = int.from_bytes(hashlib.blake2b(label.encode(), digest_size=8).digest())
    return _hash(np.uint64(state), np.arange(size, dtype=np.uint64))


def combine(first: Keys, *others: Keys) -> Keys:
    """The key of a case from those of its axes, in whichever order they come."""
    for keys in others:
        first = np.asarray(first ^ keys)
    return first


def uniform(keys: Keys, counter: Keys | None = None) -> Floats:
    """Draw number ``counter`` of each key, strictly between 0 and 1."""
    bits = _hash(keys, np.uint64(0) if counter is None else counter)
    return np.asarray(((bits >> np.uint64(12)) + 0.5) * 2.0**-52)
