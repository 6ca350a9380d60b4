"""The paper's projectors. Each is pure and jitted, and takes the problem first.

The paper's iterate lives on the whole padded grid M, where the mask is 1 outside the object. Functions here
take an iterate of shape N or M, and a mask with or without the pattern axis.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pumjax import checks
from pumjax.arithmetic import abs2, clip_phase, inverse_root, negligible, phasor, ratio, scale, unit, within
from pumjax.farfield import Shape, backpropagate, crop, pad, propagate, roll, unroll
from pumjax.problem import Problem, stack_mask


def as_iterate(problem: Problem, f: Any) -> Array:
    """Return a caller's object or padded iterate in the problem's precision."""
    f = jnp.asarray(f)
    checks.shaped("the object", f, problem.object_shape, problem.pattern_shape)
    return f.astype(problem.mask.dtype)


def targets(problem: Problem) -> Array:
    """Return the rolled magnitudes, with −1 in unmeasured pixels: one array for a loop to read."""
    y = problem.magnitudes
    return roll(y if problem.valid is None else jnp.where(problem.valid, y, -1), problem.ndim)


def impose(target: Array, field: Array) -> Array:
    """Give ``field`` the magnitudes ``target``, except where those are negative."""
    square = abs2(field)
    free = target < 0
    factor = jnp.where(free, 1, target * inverse_root(square))
    return lax.complex(jnp.where(negligible(square) & ~free, target, field.real * factor), field.imag * factor)


def refit_waves(problem: Problem, target: Array, waves: Array, shape: Shape) -> Array:
    """Return ``Φ⁻¹TΦ waves``, cropped to ``shape``."""
    return backpropagate(impose(target, propagate(waves, problem.pattern_shape)), shape)


def exit_waves(mask: Array, f: Array) -> Array:
    """Return ``Λf`` for a stack of masks, on the grid of ``f``."""
    return pad(mask, f.shape, fill=1) * f[None]


def mask_edge(problem: Problem) -> Array:
    """Return ``exp(iδπ)``, the end of the arc that a mask's correction may lie on."""
    return phasor(jnp.pi * problem.delta)


def fit_object(problem: Problem, target: Array, f: Array, mask: Array, shape: Shape) -> Array:
    """Return `fit_intensities` cropped to ``shape``, for the rolled ``target`` and a stack of masks."""

    def fit(f: Array, patterns: slice, shape: Shape) -> Array:
        waves = refit_waves(problem, target[patterns], exit_waves(mask[patterns], f), shape)
        weights = pad(mask[patterns], shape, fill=1)
        light = jnp.sum(abs2(weights), axis=0)
        fitted = scale(jnp.sum(waves * weights.conj(), axis=0), ratio(jnp.ones_like(light), light))
        return jnp.where(light == 0, crop(pad(f, problem.pattern_shape), shape), fitted)

    if len(mask) == 2:
        return fit(fit(f, slice(0, 1), problem.pattern_shape), slice(1, 2), shape)
    return fit(f, slice(None), shape)


def divide_out(problem: Problem, target: Array, f: Array, mask: Array) -> Array:
    """Return `fit_mask`, for the rolled ``target`` and a stack of masks."""
    waves = refit_waves(problem, target, exit_waves(mask, f), problem.object_shape)
    f = crop(f, problem.object_shape)[None]
    square = abs2(f)
    return jnp.where(negligible(square), mask, scale(waves * f.conj(), inverse_root(square) ** 2))


@jax.jit
def far_field(problem: Problem, f: Array, mask: Array | None = None) -> Array:
    """Return ``ΦΛf``, shape (J, *M), with zero frequency at the corner. The default mask is the estimate."""
    mask = problem.mask if mask is None else stack_mask(problem, mask)
    return unroll(propagate(exit_waves(mask, as_iterate(problem, f)), problem.pattern_shape), problem.ndim)


@jax.jit
def project_object(problem: Problem, f: Array) -> Array:
    """Return ``P_o f``: the nearest array that meets the constraint, and is zero outside the support."""
    f = as_iterate(problem, f)
    inside = problem.constraint.project(crop(f, problem.object_shape))
    return pad(inside if problem.support is None else jnp.where(problem.support, inside, 0), f.shape)


@jax.jit
def project_magnitudes(problem: Problem, field: Array) -> Array:
    """Return ``T G``: the nearest far field with the measured magnitudes. Unmeasured pixels are left free."""
    stack = problem.magnitudes.shape
    checks.shaped("field", field, stack, *[stack[1:]] * (stack[0] == 1))
    target = unroll(targets(problem), problem.ndim)
    return impose(target.reshape(field.shape), field.astype(problem.mask.dtype))


@jax.jit
def fit_intensities(problem: Problem, f: Array, mask: Array) -> Array:
    """Return ``P_f f = Λ⁻¹Φ⁻¹TΦΛf``, shape M.

    Two patterns are fitted one after the other, as in the paper. More are averaged with weights ``|mask|²``.
    """
    f, mask = as_iterate(problem, f), stack_mask(problem, mask)
    return fit_object(problem, targets(problem), f, mask, problem.pattern_shape)


@jax.jit
def fit_mask(problem: Problem, f: Array, mask: Array) -> Array:
    """Return ``Q_f μ = (Φ⁻¹TΦΛf)/f``, which keeps ``μ`` where ``f`` is zero."""
    fitted = divide_out(problem, targets(problem), as_iterate(problem, f), stack_mask(problem, mask))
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
