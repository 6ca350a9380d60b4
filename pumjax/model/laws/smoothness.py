"""Priors on the object, as denoisers."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pumjax._core import checks
from pumjax._core.arithmetic import abs2, dot, einsum, inverse_root, root, scale
from pumjax._core.arrays import AnyArray, xp
from pumjax._core.parts import as_part
from pumjax._core.shapes import Array, Object, OnObject, Scalar, Shape

_BLOCK = {1: 8, 2: 4, 3: 3}  # The side of the sliding blocks, by the number of axes. Larger ones gained nothing.
_THRESHOLD = 1.5  # A cosine of this many standard deviations is halved.


class Prior(abc.ABC):
    """What the object is likely to look like. Subclasses are frozen dataclasses registered as pytrees."""

    weight: Any
    """The denoiser's strength, in standard deviations of the noise. None lets withheld pixels choose it."""

    @abc.abstractmethod
    def denoise(self, f: Object, sigma: Scalar) -> Object:
        """Return the likeliest object behind ``f``, which has complex noise of standard deviation ``sigma``."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Smooth(Prior):
    """A prior for noisy frames: neighbouring pixels of the object are alike, except at edges.

    In every small block of the object it keeps the cosines that stand out from the noise, and averages the blocks.

    Args:
        weight: How strongly, in standard deviations of the noise. Pictures do best at 2 to 4, and 0 is no prior.
            By default withheld pixels choose it.
    """

    weight: Any = None

    def denoise(self, f: Object, sigma: Scalar) -> Object:
        side, ndim = _BLOCK[f.ndim], f.ndim
        index = np.arange(side)
        cosines = np.cos(np.pi * index[:, None] * (index[None] + 0.5) / side)
        cosines = (cosines / np.linalg.norm(cosines, axis=1, keepdims=True)).astype(f.real.dtype)
        parts = jnp.pad(jnp.stack([f.real, f.imag]), [(0, 0)] + [(side - 1, side - 1)] * ndim, mode="symmetric")
        for axis in range(-ndim, 0):
            parts = einsum("ak,k...->a...", cosines, jnp.stack(windows(parts, axis, side)))
        power = jnp.sum(parts**2, axis=ndim, keepdims=True) / jnp.maximum(_THRESHOLD * sigma, 1e-8) ** 2
        keep = (1 - 1 / (1 + jnp.minimum(power, 1e8) ** 2)).at[(0,) * ndim].set(1)
        trust = 1 / jnp.sum(keep**2, axis=tuple(range(ndim)), keepdims=True)  # Blocks that keep less hold less noise.
        parts, trust = parts * keep * trust, trust[(0,) * ndim]
        for axis in range(-1, -ndim - 1, -1):
            blocks = einsum("ka,k...->a...", cosines, parts)
            parts = _total([windows(blocks[place], axis, side)[-1 - place] for place in range(side)])
            trust = _total(windows(trust, axis, side))
        return lax.complex(*(parts / trust))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Denoiser(Prior):
    """A prior of your own.

    Args:
        function: A pure JAX function ``(f, sigma) -> f``, or a callable pytree such as a network, whose arrays are
            traced. It gets the complex object, scaled to a modulus of about 1, and the noise's standard deviation.
        weight: As for `Smooth`.
    """

    function: Callable[[Array, Array], Array]
    weight: Any = None

    def __post_init__(self) -> None:
        if callable(self.function) and jax.tree_util.all_leaves([self.function]):  # It may be an argument of a jit.
            object.__setattr__(self, "function", jax.tree_util.Partial(self.function))

    def denoise(self, f: Object, sigma: Scalar) -> Object:
        size = root(jnp.mean(abs2(f))) + jnp.finfo(sigma.dtype).eps
        cleaned = jnp.asarray(self.function(scale(f, 1 / size), sigma / size))
        return scale(cleaned.astype(f.dtype), size)


def as_prior(prior: Any, dtype: np.dtype, shape: Shape) -> Prior | None:
    """Check a caller's prior on objects of this shape. A bare function is a `Denoiser`."""
    if prior is None:
        return None
    if callable(prior) and not isinstance(prior, type):
        prior = Denoiser(prior)
    checks.instance("prior", prior, Prior, "Smooth()")
    if isinstance(prior, Denoiser):
        example = np.zeros(shape, np.result_type(dtype, np.complex64))
        part, cleaned = as_part("The denoiser", prior.function, example, np.ones((), dtype))
        checks.shaped("The denoiser's result", cleaned, shape)
        prior = dataclasses.replace(prior, function=part)
    if prior.weight is None:
        return prior
    checks.between("the prior's weight", prior.weight, 0, np.inf)
    checks.shaped("the prior's weight", weight := checks.array("weight", prior.weight), ())
    return dataclasses.replace(prior, weight=weight.astype(dtype))


def guiding_factor(square: OnObject, smoothing: Scalar, shrinkage: Scalar, threshold: Scalar) -> OnObject:
    """Return the factor that leads a search to objects whose modulus is locally even, and dark where it is dim.

    The modulus, whose square is given, moves to its local mean by a Wiener rule for noise of variance ``smoothing``,
    to zero by one for ``shrinkage``, and then down by ``threshold``.
    """
    inverse = inverse_root(square)
    size = square * inverse
    mean, power = local_mean(size), local_mean(square)
    variance = jnp.maximum(power - mean**2, 0)
    tiny = math.sqrt(jnp.finfo(square.dtype).tiny) * 1e6
    size = size + (mean - size) * smoothing / (variance + smoothing + tiny)
    size = size - size * shrinkage / (power + shrinkage + tiny)
    return jnp.maximum(size - threshold, 0) * inverse


def local_mean(x: Array) -> Array:
    """Average over a binomial window of five pixels on each axis. The edge's values go on beyond it."""
    for axis in range(x.ndim):
        a, b, c, d, e = windows(xp.take(x, np.arange(-2, x.shape[axis] + 2), axis, mode="clip"), axis, 5)
        x = (a + e + 4 * (b + d) + 6 * c) / 16
    return x


def likeness(x: AnyArray) -> AnyArray:
    """Return the correlation of neighbouring pixels along the last two axes: 0 for speckle, and 1 for a flat field."""
    axes = range(-min(x.ndim, 2), 0)
    return sum(dot(*windows(x, axis, 2)).sum() for axis in axes) / len(axes) / (abs2(x).sum() + 1e-30)


def windows(x: Array, axis: int, count: int) -> list[Array]:
    """Return the views of an axis that start at each of its first ``count`` entries."""
    length = x.shape[axis] - count + 1
    return [x[(slice(None),) * (axis % x.ndim) + (slice(start, start + length),)] for start in range(count)]


def _total(arrays: list[Array]) -> Array:
    return functools.reduce(xp.add, arrays)
