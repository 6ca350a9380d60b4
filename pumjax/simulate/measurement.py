"""One call from a picture to a problem and its truth."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pumjax import checks
from pumjax.constraints import Constraint, NonNegative
from pumjax.farfield import Shape, propagate, unroll
from pumjax.problem import Problem
from pumjax.simulate.masks import draw_mask
from pumjax.simulate.noise import add_noise
from pumjax.simulate.objects import draw_object

_DEFAULT_CLASS = NonNegative()


class Truth(NamedTuple):
    """What a simulated measurement was made from, shaped like a result's object and mask."""

    object: Array
    mask: Array


def measure(
    key: Array,
    picture: ArrayLike,
    *,
    constraint: Constraint = _DEFAULT_CLASS,
    mask: str = "high",
    delta: ArrayLike = 0.0,
    gamma: ArrayLike = 1.0,
    noise: ArrayLike = 0.0,
    noise_kind: str = "gaussian",
    pattern_shape: Shape | None = None,
) -> tuple[Problem, Truth]:
    """Simulate the paper's experiment, and return the problem and its truth.

    A real object gets one pattern. A complex one gets a second, through a known uniform mask.

    Args:
        key: Draws the object's phases, the mask and the noise.
        picture: 2-D or 3-D. A real array is the modulus (see `draw_object`); a complex one is the object.
        constraint: The object's class.
        mask, delta, gamma: See `draw_mask`.
        noise, noise_kind: See `add_noise`. For "photons", ``noise`` counts photons per object pixel and pattern.
        pattern_shape: By default twice the object's sides.
    """
    picture = checks.picture(picture)
    checks.constraint(constraint)
    checks.between("delta", delta, 0, 1)
    checks.between("gamma", gamma, 0, 1)
    checks.between("noise", noise, 0, np.inf)
    shape = tuple(2 * n for n in picture.shape) if pattern_shape is None else tuple(pattern_shape)
    checks.stack_shapes("pattern_shape", shape, picture.shape, picture.ndim)
    delta, gamma, noise = (checks.array("a level", x) * 1.0 for x in (delta, gamma, noise))
    y, estimate, bound, truth = _draw(key, picture, delta, gamma, noise, constraint, mask, noise_kind, shape)
    problem = Problem.from_magnitudes(
        y, estimate, origin="corner", delta=bound, constraint=constraint, ndim=picture.ndim
    )
    return problem, truth


@functools.partial(jax.jit, static_argnums=(5, 6, 7, 8))
def _draw(
    key: Array,
    picture: Array,
    delta: Array,
    gamma: Array,
    noise: Array,
    constraint: Constraint,
    mask: str,
    noise_kind: str,
    shape: Shape,
) -> tuple[Array, Array, Array, Truth]:
    object_key, mask_key, noise_key = jax.random.split(key, 3)
    f = picture.astype(complex) if jnp.iscomplexobj(picture) else draw_object(object_key, picture, constraint)
    estimate, true_mask = draw_mask(mask_key, f.shape, mask, delta=delta, gamma=gamma)
    level = noise * f.size if noise_kind == "photons" else noise

    def detect(key: Array, wave: Array) -> Array:
        return add_noise(key, jnp.abs(unroll(propagate(wave, shape), f.ndim)), noise_kind, level)

    if constraint.rays:
        return detect(noise_key, true_mask * f), estimate, delta, Truth(f, true_mask)
    estimate, true_mask = (jnp.stack([m, jnp.ones_like(m)]) for m in (estimate, true_mask))
    y = jax.vmap(detect)(jax.random.split(noise_key), true_mask * f[None])
    bound = jnp.broadcast_to(delta, f.shape) if jnp.ndim(delta) else jnp.asarray(delta)
    return y, estimate, jnp.stack([bound, jnp.zeros_like(bound)]), Truth(f, true_mask)
