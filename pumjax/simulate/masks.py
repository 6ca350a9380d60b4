"""The paper's masks."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.signal import fftconvolve
from jax.typing import ArrayLike

from pumjax import checks
from pumjax.arithmetic import Shape, phasor

MASKS = ("uniform", "high", "low")
_RADIUS = 5  # The paper's c, which gives a correlation length of about 10 pixels.


def draw_mask(
    key: Array, shape: Shape, kind: str = "high", *, delta: ArrayLike = 0.0, gamma: ArrayLike = 1.0
) -> tuple[Array, Array]:
    """Return a mask's estimate and the true mask.

    ``kind`` is "uniform", "high" (independent pixels) or "low" (smooth). As the paper's theorems assume, the
    true phases are uniform on ``±gamma·π``, and the estimate is off by a phase uniform on ``±delta·π``.
    At ``gamma=1`` this is the paper's ``φ = φ₀ + δψ``. A uniform mask is 1, and so is its estimate.
    """
    checks.choice("the mask kind", kind, MASKS)
    checks.between("delta", delta, 0, 1)
    checks.between("gamma", gamma, 0, 1)
    if kind == "uniform":
        ones = phasor(jnp.zeros(shape))
        return ones, ones
    design, psi = (_phases(part, shape, smooth=kind == "low") for part in jax.random.split(key))
    error = jnp.broadcast_to(delta, shape) * psi
    phase = jnp.asarray(gamma) * ((design + error + jnp.pi) % (2 * jnp.pi) - jnp.pi)
    return phasor(phase - error), phasor(phase)


def _phases(key: Array, shape: Shape, smooth: bool) -> Array:
    margin = 2 * _RADIUS if smooth else 0
    phases = jax.random.uniform(key, tuple(n + margin for n in shape), minval=-jnp.pi, maxval=jnp.pi)
    if not smooth:
        return phases
    room = _RADIUS**2 - ((np.indices((margin + 1,) * len(shape)) - _RADIUS) ** 2).sum(axis=0)
    kernel = np.where(room > 0, np.exp(-(_RADIUS**2) / np.maximum(room, 1)), 0)
    field = phasor(phases)
    return jnp.angle(fftconvolve(field, jnp.asarray(kernel, field.dtype), mode="valid"))
