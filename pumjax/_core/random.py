"""Random numbers for starts, withheld pixels and probes, the same on the host as in a program.

Each is a hash of a seed and a counter. JAX's own generator would take longer to compile than a small solve to run.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pumjax._core import checks
from pumjax._core.arrays import AnyArray, in_jax, on_host, xp
from pumjax._core.shapes import Shape

Seed = AnyArray
"""One unsigned 32-bit number."""

# Wellons's "lowbias32" multipliers: each bit of the input flips each bit of the output half of the time.
_FIRST, _SECOND = np.uint32(0x7FEB352D), np.uint32(0x846CA68B)
_OFFSET = np.uint32(0x9E3779B9)  # Any odd number with mixed bits. Without it, zero would hash to zero.


def seed_of(key: Any) -> Seed:
    """Return the seed of a caller's key. None stands for ``jax.random.key(0)``."""
    words = np.zeros(2, np.uint32) if key is None else on_host(jax.random.key_data(checks.key(key)))
    return functools.reduce(branch, words, np.uint32(0))


@np.errstate(over="ignore")
def branch(seed: Seed, number: AnyArray) -> Seed:
    """Return another seed for each number."""
    return _mixed(_mixed(xp.asarray(number).astype(np.uint32) + _OFFSET) ^ seed)


def uniform(seed: Seed, shape: Shape, dtype: np.dtype) -> AnyArray:
    """Draw from [0, 1), with 24 bits."""
    counters = (jnp if in_jax(seed) else np).arange(math.prod(shape), dtype=np.uint32)
    return (branch(seed, counters) >> 8).astype(dtype).reshape(shape) / 2**24


def signs(seed: Seed, shape: Shape, dtype: np.dtype) -> AnyArray:
    """Draw ±1."""
    return 2 * (uniform(seed, shape, dtype) < 0.5).astype(dtype) - 1


def _mixed(x: AnyArray) -> AnyArray:
    x = (x ^ (x >> 16)) * _FIRST
    x = (x ^ (x >> 15)) * _SECOND
    return x ^ (x >> 16)
