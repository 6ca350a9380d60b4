"""The paper's masks, and the ways in which a fabricated one errs."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.signal import fftconvolve
from jax.typing import ArrayLike

from pumjax._core import checks
from pumjax._core.arithmetic import phasor
from pumjax._core.arrays import concrete
from pumjax._core.shapes import Shape

MASKS = ("uniform", "high", "low")
ERRORS = ("even", "gaussian", "heavy", "smooth")
_TAIL = 3  # Degrees of freedom of the heavy-tailed law: the fewest that give it a variance.
_SMOOTH_SHARE = 1 / 8  # The smooth law's correlation length, over the mask's side.
_RADIUS = 5  # The paper's c, which gives a correlation length of about 10 pixels.


def draw_mask(
    key: Array,
    shape: Shape,
    kind: str = "high",
    *,
    delta: ArrayLike = 0.0,
    gamma: ArrayLike = 1.0,
    errors: str = "even",
    dead: ArrayLike = 0.0,
) -> tuple[Array, Array]:
    """Return a mask's estimate and the true mask.

    ``kind`` is "uniform", "high" (independent pixels) or "low" (smooth). As the paper's theorems assume, the
    true phases are uniform on ``±gamma·π``, and the estimate is off by a phase uniform on ``±delta·π``.
    At ``gamma=1`` this is the paper's ``φ = φ₀ + δψ``. A uniform mask is 1, and so is its estimate.

    Under the other laws of ``errors``, ``delta·π`` is the standard deviation: "gaussian", "heavy" (Student's t with
    three degrees of freedom) or "smooth" (Gaussian, and alike over an eighth of the mask). A share ``dead`` of the
    pixels has any phase at all.
    """
    checks.choice("the mask kind", kind, MASKS)
    checks.between("delta", delta, 0, 1)
    checks.between("gamma", gamma, 0, 1)
    checks.choice("errors", errors, ERRORS)
    checks.between("dead", dead, 0, 1, "It is the share of dead pixels, such as 0.03.")
    if kind == "uniform":
        ones = phasor(jnp.zeros(shape))
        return ones, ones
    design, psi = (_phases(part, shape, smooth=kind == "low") for part in jax.random.split(key))
    law_key, dead_key = (jax.random.fold_in(key, index) for index in (2, 3))
    error = jnp.broadcast_to(delta, shape) * (
        psi if errors == "even" else jnp.pi * _unit_errors(law_key, shape, errors)
    )
    if not concrete(dead) or np.any(dead):
        lot, anywhere = jax.random.uniform(dead_key, (2, *shape))
        error = jnp.where(lot < dead, jnp.pi * (2 * anywhere - 1), error)
    phase = jnp.asarray(gamma) * ((design + error + jnp.pi) % (2 * jnp.pi) - jnp.pi)
    return phasor(phase - error), phasor(phase)


def _unit_errors(key: Array, shape: Shape, errors: str) -> Array:
    """Draw from a law with standard deviation 1."""
    if errors == "heavy":
        normal = jax.random.normal(key, (1 + _TAIL, *shape))
        return normal[0] * jnp.sqrt((_TAIL - 2) / jnp.sum(normal[1:] ** 2, axis=0))
    field = jax.random.normal(key, shape)
    if errors == "gaussian":
        return field
    cycles = np.meshgrid(*(np.fft.fftfreq(n) * n for n in shape), indexing="ij")
    passed = np.exp(-2 * (np.pi * _SMOOTH_SHARE) ** 2 * sum(k**2 for k in cycles))
    field = jnp.fft.ifftn(jnp.fft.fftn(field) * passed).real
    return (field - field.mean()) / field.std()


def _phases(key: Array, shape: Shape, smooth: bool) -> Array:
    margin = 2 * _RADIUS if smooth else 0
    phases = jax.random.uniform(key, tuple(n + margin for n in shape), minval=-jnp.pi, maxval=jnp.pi)
    if not smooth:
        return phases
    room = _RADIUS**2 - ((np.indices((margin + 1,) * len(shape)) - _RADIUS) ** 2).sum(axis=0)
    kernel = np.where(room > 0, np.exp(-(_RADIUS**2) / np.maximum(room, 1)), 0)
    field = phasor(phases)
    return jnp.angle(fftconvolve(field, jnp.asarray(kernel, field.dtype), mode="valid"))
