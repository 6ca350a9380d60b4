"""Detector noise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pumjax._core import checks
from pumjax._core.arithmetic import modulus, peak, ratio, root

NOISES = ("gaussian", "poisson", "photons")


def add_noise(key: Array, magnitudes: Array, kind: Any, level: ArrayLike) -> Array:
    """Return noisy magnitudes. In ours, a level of 0 adds no noise.

    - "gaussian": the paper's complex noise on the field, with norm ``level·‖Y‖``.
    - "poisson": the paper's Poisson noise, drawn on the *magnitudes*, with norm ``level·‖Y‖``.
    - "photons": counting on the intensities, as a detector does, with ``level`` photons in all.
    - Your own function ``(key, intensities, level) -> intensities``. What it leaves below zero counts as zero.
    """
    if callable(kind):
        noisy = kind(key, magnitudes**2, level)
        checks.shaped("What the noise model returns", noisy, magnitudes.shape)
        return root(jnp.maximum(noisy, 0)).astype(magnitudes.dtype)
    checks.choice("the noise kind", kind, NOISES)
    checks.between("the noise level", level, 0, np.inf)
    size = peak(magnitudes)
    y = magnitudes / size
    level = jnp.asarray(level, y.dtype)
    if kind == "gaussian":
        field = y.astype(jnp.result_type(y.dtype, 1j))
        spread = (level * jnp.sqrt(jnp.mean(y**2))).astype(field.dtype)
        noisy = modulus(field + spread * jax.random.normal(key, y.shape, field.dtype))
    elif kind == "poisson":
        noisy = count(key, y, ratio(jnp.sum(y), level**2 * jnp.sum(y**2)))
    else:
        noisy = jnp.sqrt(count(key, y**2, level / jnp.sum(y**2)))
    return jnp.where(level > 0, size * noisy, magnitudes)


def count(key: Array, signal: Array, gain: Array) -> Array:
    """Return ``Poisson(gain·signal)/gain``. JAX's sampler is float32, so large means use the normal limit."""
    exact, limit = jax.random.split(key)
    mean = gain * signal
    small = jax.random.poisson(exact, jnp.minimum(mean, 1e4)).astype(mean.dtype)
    large = jnp.round(mean + jnp.sqrt(mean) * jax.random.normal(limit, mean.shape, mean.dtype))
    return ratio(jnp.where(mean < 1e4, small, large), gain)
