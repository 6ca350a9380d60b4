"""The paper's projectors. Each is pure and jitted, and takes the problem first.

The paper's iterate lives on the whole padded grid M, where the mask is 1 outside the object: here its
typical modulus, so that no step depends on the mask's scale. Functions take an iterate of shape N or M, and a mask
with or without the pattern axis. Physical optics have no padded grid, so their iterates have shape N.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pumjax import checks
from pumjax.arithmetic import (
    Shape,
    abs2,
    clip_phase,
    inverse_root,
    negligible,
    phasor,
    ratio,
    scale,
    unit,
    within,
)
from pumjax.optics.fft import FFT, PaddedTransform, crop, pad
from pumjax.problem import Problem, stack_mask
from pumjax.projections.data import Data, data_of, extend


def is_padded(problem: Problem) -> bool:
    """Tell whether the optics are the paper's, and so have a padded grid."""
    return (
        isinstance(problem.optics, FFT)
        and problem.scan is None
        and not (problem.instrument and problem.instrument.has("optics"))
    )


def check_own_masks(problem: Problem) -> None:
    """Refuse a problem whose patterns share one mask."""
    if problem.scan is not None:
        raise ValueError(
            "The paper's methods and projectors give each pattern a mask of its own, so they cannot take shifts. "
            "Use solve with the default method."
        )


def iterate_shape(problem: Problem) -> Shape:
    """Return the shape of the paper's iterate."""
    return problem.pattern_shape if is_padded(problem) else problem.object_shape


def as_iterate(problem: Problem, f: Any) -> Array:
    """Return a caller's object or padded iterate in the problem's precision."""
    f = jnp.asarray(f)
    checks.shaped("the object", f, problem.object_shape, iterate_shape(problem))
    return f.astype(problem.mask.dtype)


def hard_bound(problem: Problem) -> Array:
    """Return delta, and 1 where it is "auto"."""
    return problem.delta if problem.soft is None else jnp.where(problem.soft, 1, problem.delta)


def mask_edge(problem: Problem) -> Array:
    """Return ``exp(iδπ)``, the end of the arc that a mask's correction may lie on. "auto" has no end."""
    return phasor(jnp.pi * hard_bound(problem))


def common_object(waves: Array, mask: Array, unlit: Array) -> Array:
    """Return the least-squares object behind a stack of waves, and ``unlit`` where no light falls."""
    light = jnp.sum(abs2(mask), axis=0)
    fitted = scale(jnp.sum(waves * mask.conj(), axis=0), ratio(jnp.ones_like(light), light))
    return jnp.where(light == 0, unlit, fitted)


def fit_object(problem: Problem, data: Data, f: Array, mask: Array, shape: Shape) -> Array:
    """Return `fit_intensities` cropped to ``shape``, for a stack of masks."""
    check_own_masks(problem)
    if not is_padded(problem):
        return common_object(data.refit(mask, f), mask, f)

    def fit(f: Array, patterns: slice, shape: Shape) -> Array:
        part = data._replace(propagator=PaddedTransform(shape, problem.pattern_shape), target=data.target[patterns])
        waves = part.refit(mask[patterns], f)
        return common_object(waves, extend(mask[patterns], shape), crop(pad(f, problem.pattern_shape), shape))

    if len(mask) == 2:
        return fit(fit(f, slice(0, 1), problem.pattern_shape), slice(1, 2), shape)
    return fit(f, slice(None), shape)


def divide_out(waves: Array, f: Array, mask: Array) -> Array:
    """Return ``waves/f``, and ``mask`` where ``f`` is zero."""
    square = abs2(f)[None]
    return jnp.where(negligible(square), mask, scale(waves * f[None].conj(), inverse_root(square) ** 2))


def refit_mask(problem: Problem, data: Data, f: Array, mask: Array) -> Array:
    """Return `fit_mask`, for a stack of masks."""
    check_own_masks(problem)
    return divide_out(data.refit(mask, f), crop(f, problem.object_shape), mask)


@jax.jit
def far_field(problem: Problem, f: Array, mask: Array | None = None) -> Array:
    """Return ``ΦΛf``, shape (J, *M), with the origin at the corner. The default mask is the estimate.

    This is the field on the detector under any optics. Where a pixel sums the light on its area, the squared
    modulus is that sum, and the phase is that of the mean field.
    """
    mask = problem.mask if mask is None else stack_mask(problem, mask)
    data = data_of(problem)
    field = data.propagator.forward(data.waves(mask, as_iterate(problem, f)))
    return data.propagator.restore(data.propagator.amplitude(field))


@jax.jit
def predict_intensities(problem: Problem, f: Array, mask: Array | None = None) -> Array:
    """Return what the detector would read, with its instrument's defects. Otherwise like `far_field`."""
    data, mask = data_of(problem), problem.mask if mask is None else stack_mask(problem, mask)
    return data.propagator.restore(data.power(data.propagator.forward(data.waves(mask, as_iterate(problem, f)))))


@jax.jit
def project_object(problem: Problem, f: Array) -> Array:
    """Return ``P_o f``: the nearest array that meets the constraint, and is zero outside the support."""
    f = as_iterate(problem, f)
    inside = problem.constraint.project(crop(f, problem.object_shape))
    return pad(inside if problem.support is None else jnp.where(problem.support, inside, 0), f.shape)


def mirror_object(problem: Problem, z: Array) -> Array:
    """Return an allowed object for a descent. A projected pixel beyond the edge of its set would get no gradient
    again, and a mirrored one does."""
    f = project_object(problem, z)
    return project_object(problem, scale(f, 2) - z) if problem.constraint.axis else f


@jax.jit
def project_magnitudes(problem: Problem, field: Array) -> Array:
    """Return ``T G``: the nearest far field with the measured magnitudes. Unmeasured pixels are left free."""
    stack = problem.magnitudes.shape
    checks.shaped("field", field, stack, *[stack[1:]] * (stack[0] == 1))
    points = data_of(
        dataclasses.replace(problem, optics=FFT(), instrument=None, scan=None)
    )  # One sample for each pixel, whatever the optics.
    arranged = points.propagator.arrange(field.reshape(stack).astype(problem.mask.dtype))
    return points.propagator.restore(points.impose(arranged)).reshape(field.shape)


@jax.jit
def fit_intensities(problem: Problem, f: Array, mask: Array) -> Array:
    """Return ``P_f f = Λ⁻¹Φ⁻¹TΦΛf``, shape M (or N under physical optics).

    Two patterns are fitted one after the other, as in the paper. More, and any under physical optics, are
    averaged with weights ``|mask|²``.
    """
    f, mask = as_iterate(problem, f), stack_mask(problem, mask)
    return fit_object(problem, data_of(problem), f, mask, iterate_shape(problem))


@jax.jit
def fit_mask(problem: Problem, f: Array, mask: Array) -> Array:
    """Return ``Q_f μ = (Φ⁻¹TΦΛf)/f``, which keeps ``μ`` where ``f`` is zero."""
    fitted = refit_mask(problem, data_of(problem), as_iterate(problem, f), stack_mask(problem, mask))
    return fitted.reshape(mask.shape)


def bound_mask(estimate: Array, edge: Array, mask: Array, rule: str) -> Array:
    """Apply the "clip" or "reset" rule around ``estimate``."""
    correction = mask * unit(estimate).conj()
    if rule == "clip":
        return estimate * clip_phase(correction, edge)
    # Rounding must not reset a mask that sits on its bound, so the arc is widened by a few ulps.
    slack = 8 * jnp.finfo(edge.dtype).eps
    direction = unit(correction)
    on_edge = abs2(lax.complex(direction.real, jnp.abs(direction.imag)) - edge) <= slack**2
    return jnp.where(within(direction, edge) | on_edge, estimate * direction, estimate)


@jax.jit
def clip_mask(problem: Problem, mask: Array) -> Array:
    """Return ``Q_m μ``: the nearest mask with the known modulus and a phase within its bound."""
    return bound_mask(problem.mask, mask_edge(problem), stack_mask(problem, mask), "clip").reshape(mask.shape)


@jax.jit
def reset_mask(problem: Problem, mask: Array) -> Array:
    """Return ``Q̂_m μ``: like `clip_mask`, but a phase beyond its bound goes back to the estimate."""
    return bound_mask(problem.mask, mask_edge(problem), stack_mask(problem, mask), "reset").reshape(mask.shape)
