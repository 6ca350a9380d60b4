"""The model made linear around an estimate, which says how noise becomes error.

Let J be the derivative of the magnitudes by all that is fitted, and σ the noise in a magnitude. The Fisher matrix is
``F = JᵀJ/σ² + RᵀR``, where R says what is known beforehand. No estimate has less covariance than ``F⁻¹``, and the
least-squares fit has about that. F is never formed: conjugate gradients solve with it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from pumjax._core.arithmetic import abs2, dot, inverse_root, modulus, ratio, root, scale, unit
from pumjax._core.shapes import Masks, Object, OnMasks, OnObject, Readings, Scalar
from pumjax.evidence.ambiguities import without_ambiguities
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.laws.smoothness import local_mean
from pumjax.problem.parts import Parts
from pumjax.solvers.linear.least_squares import inner, least_squares

MOST_STEPS = 300  # Of conjugate gradients. A well-determined bench needs some 20, and a barely determined one all.
_TOLERANCE = 3e-3  # Of the gradient. At 1e-2 the errors that only a mask's bound limits are missed.
_NUDGE = 1e-4  # Of the object's size. A pixel this near the edge of its set lies on that edge.
# The object's own spectrum limits the error at each frequency, if that is this many times the ideal variance. A prior
# enforces it nearly everywhere. With none, only what the data barely see stays as smooth as the search left it.
_ROOM_WITH_PRIOR, _ROOM_WITHOUT = 0.05, 2000


class Point(NamedTuple):
    """Where the model is made linear, and what is known there."""

    estimate: Estimate
    noise: Scalar
    """σ."""
    phase_variance: OnMasks
    """Of the masks' errors, before any data."""
    lit: Bool[Array, "*object"]
    """The pixels whose error counts."""
    has_prior: ArrayLike
    floor: Scalar | None = None
    """See `Counts`."""
    numbers: dict[str, Array] | None = None
    """The standard deviation of each of the instrument's numbers that were fitted."""


class Change(NamedTuple):
    """A small change of the unknowns, in units that make F's diagonal about 1. Pairs are real and imaginary parts."""

    object: Float[Array, "2 *object"]
    mask: Float[Array, "2 masks *mask"]
    numbers: dict[str, Array]


class Terms(NamedTuple):
    """What a change does to the data and to what is known beforehand, in standard deviations of each."""

    readings: Readings
    spectrum: Float[Array, "2 *object"]
    mask: Float[Array, "2 masks *mask"]


class Linear(NamedTuple):
    """``F = AᵀA`` for the map A in ``terms``."""

    terms: Callable[[Change], Terms]
    error: Callable[[Change], Object]
    """The change of the object's lit pixels, after all that the data leave open."""
    origin: Change


def drawn_error(
    parts: Parts, point: Point, noise_sizes: Readings, key: PRNGKeyArray, most_steps: ArrayLike
) -> tuple[Object, Readings]:
    """Fit one draw of noise, with these sizes and random signs. Return the object's error and the misfit that stays.

    If the sizes are all σ, the error has the covariance ``F⁻¹``.
    """
    f, mask = point.estimate
    shapes = noise_sizes.shape, (2, *f.shape), (2, *mask.shape), (2, *f.shape)
    on_readings, on_spectrum, on_mask, nudge = _signs(key, shapes, noise_sizes.dtype)
    linear = linearised(parts, point, nudge)
    target = Terms(on_readings * noise_sizes / point.noise, on_spectrum, on_mask)
    change, left, _ = least_squares(linear.terms, linear.origin, target, most_steps, _TOLERANCE)
    return linear.error(change), left.readings * point.noise


def square_error(parts: Parts, point: Point, key: PRNGKeyArray) -> Scalar:
    """Return an estimate of the trace of ``F⁻¹`` over the object, from one random probe z. It has a gradient.

    With ``v = F⁻¹z`` held fixed, ``2·z·v − v·F·v`` has the value and the gradient of ``z·F⁻¹z``.
    """
    probe, nudge = _signs(key, [(2, *point.estimate.object.shape)] * 2, point.noise.dtype)
    still = linearised(*lax.stop_gradient((parts, point)), nudge)
    size = point.noise  # Keeps the solve in the range of single precision.

    def along_probe(linear: Linear, change: Change) -> Scalar:
        return jnp.sum(dot(linear.error(change), lax.complex(*probe))) / lax.stop_gradient(size)

    pull = jax.grad(lambda change: along_probe(still, change))(still.origin)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(still.terms, still.origin))
    change = least_squares(still.terms, still.origin, nothing, MOST_STEPS, _TOLERANCE, pull=pull).unknowns
    linear = linearised(parts, point, nudge)
    effect = linear.terms(change)
    return (2 * along_probe(linear, change) - inner(effect, effect)) * lax.stop_gradient(size) ** 2


def linearised(parts: Parts, point: Point, nudge: Float[Array, "2 *object"]) -> Linear:
    """Return the linear model. A random ``nudge`` decides which pixels on the edge of their set stay there."""
    (f, mask), noise, spreads = point.estimate, point.noise, point.numbers or {}
    # A magnitude shows half of a change of the field.
    on_object, on_mask = parts.coupling.light_on_object(mask) / 2, parts.coupling.light_on_mask(f) / 2
    stiffness = _spectral_stiffness(parts.object, point, on_object)
    object_unit = inverse_root(on_object + jnp.mean(stiffness**2))
    allowed = _allowed_changes(parts.object, f, nudge)
    variance = _mask_variance(parts, point)
    mask_stiffness = noise * lax.rsqrt(noise**2 + variance * on_mask[None])
    mask_unit = root(variance) * mask_stiffness / noise

    def object_change(change: Change) -> Object:
        return allowed(change.object * object_unit[None])

    def magnitudes(f: Object, mask_change: Masks, numbers: dict[str, Array]) -> Readings:
        moved = parts.with_numbers(numbers)
        made = moved.mask.with_errors(parts.mask.errors_of(mask)) if numbers else mask
        light = moved.model.intensity(Estimate(f, made + mask_change))
        return jnp.where(parts.data.measured, root(light if point.floor is None else light + point.floor), 0)

    numbers = {name: parts.bench.instrument.numbers[name] for name in spreads}
    _, seen = jax.linearize(magnitudes, f, jnp.zeros_like(mask), numbers)

    def terms(change: Change) -> Terms:
        of_object, of_mask = object_change(change), unit(mask) * lax.complex(*(change.mask * mask_unit))
        of_numbers = {name: x * spreads[name] / noise for name, x in change.numbers.items()}
        spectrum = scale(_spectrum(parts.object, of_object), stiffness)
        pairs = jnp.stack([spectrum.real, spectrum.imag]), change.mask * mask_stiffness
        return Terms(seen(of_object, of_mask, of_numbers), *pairs)

    def error(change: Change) -> Object:
        return without_ambiguities(parts, f, point.lit, scale(object_change(change), noise))

    same_object, same_mask = (jnp.zeros((2, *x.shape), noise.dtype) for x in (f, mask))
    return Linear(terms, error, Change(same_object, same_mask, jax.tree.map(jnp.zeros_like, numbers)))


def _allowed_changes(law: ObjectLaw, f: Object, nudge: Array) -> Callable[[Array], Object]:
    """Return the projection onto the changes that the constraint and the support allow."""
    near = lax.stop_gradient(f + scale(lax.complex(*nudge), _NUDGE * root(jnp.mean(abs2(f)))))
    _, project = jax.linearize(law.nearest, near)
    return lambda pair: project(lax.complex(*pair))


def _spectrum(law: ObjectLaw, f: Object) -> Object:
    return jnp.fft.fftn(f, axes=range(law.series, f.ndim), norm="ortho")


def _spectral_stiffness(law: ObjectLaw, point: Point, light: OnObject) -> OnObject:
    """Return σ over the standard deviation that the object is expected to have, at each frequency."""
    f, unknowns = point.estimate.object, law.constraint.unknowns
    contrast = law.each(lambda one: one - one.mean(), f)
    power = law.each(local_mean, abs2(_spectrum(law, contrast))) / unknowns
    ideal = point.noise**2 * ratio(jnp.sum(light), jnp.sum(light**2))
    return point.noise * lax.rsqrt(power + jnp.where(point.has_prior, _ROOM_WITH_PRIOR, _ROOM_WITHOUT) * ideal)


def _mask_variance(parts: Parts, point: Point) -> Float[Array, "2 masks *mask"]:
    """Return the variance of the masks before any data, along each pixel's own direction and across it."""
    mask, law = point.estimate.mask, parts.mask
    size = jnp.maximum(modulus(mask), root(jnp.mean(abs2(mask)))) if law.free_modulus else modulus(mask)
    along = law.unknowns_per_pixel > 1 if law.free_modulus else False
    return jnp.stack([jnp.where(along, size**2, 0), size**2 * point.phase_variance])


def _signs(key: PRNGKeyArray, shapes: Any, dtype: Any) -> list[Array]:
    """Draw arrays of ±1. Random numbers are slow, so all come from one call, with a byte for each."""
    sizes = [math.prod(shape) for shape in shapes]
    signs = (jax.random.bits(key, (sum(sizes),), jnp.uint8) & 2).astype(dtype) - 1
    return [part.reshape(shape) for part, shape in zip(lax.split(signs, sizes), shapes, strict=True)]
