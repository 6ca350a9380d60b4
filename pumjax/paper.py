"""The projectors and the two iterations of Fannjiang and Liao (2013), in the paper's own symbols.

    f, μ     the object and the mask           Λ   multiplies by the mask
    Y        the measured magnitudes           Φ   the zero-padded unitary FFT, or other optics
    T        gives a field the magnitudes Y

    P_o f                        `project_object`      Q_m μ                  `clip_mask`, or `reset_mask`
    P_f f = Λ⁻¹Φ⁻¹TΦΛf           `fit_intensities`     Q_f μ = (Φ⁻¹TΦΛf)/f    `fit_mask`

    AER    f' = P_o P_f f            and then  μ' = Q_m Q_f' μ     `aer_step`
    DRER   f' = ½(I + R_o R_f) f     and then  μ' = Q_m Q_f' μ     `drer_step`, where R = 2P − I

Each function is pure and jitted, and takes the problem first. `AER` and `DRER` add the paper's rules for stopping.

The paper's iterate lives on the whole padded grid M, where the mask is 1 outside the object: here its typical modulus,
so that no step depends on the mask's scale. Functions take an iterate of shape N or M, and a mask with or without the
pattern axis. Physical optics have no padded grid, so their iterates have shape N.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pumjax._core import checks
from pumjax._core.arithmetic import abs2, inverse_root, negligible, ratio, scale, unit, within
from pumjax._core.control import when
from pumjax._core.shapes import ALL, Masks, Object, Readings, Shape, Waves
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.couplings.separate import extend
from pumjax.model.data import Data
from pumjax.model.optics.fft import FFT, PaddedTransform, crop, pad
from pumjax.problem.iterates import as_estimate, as_iterate, check_own_masks, is_padded, iterate_shape, stack_mask
from pumjax.problem.record import Problem
from pumjax.problem.task import Task, task_of

RULES = (None, "clip", "reset")
_ULPS = 8  # Rounding must not reset a mask that sits on its bound, so the arc is widened by this many.


# The iterations.


@functools.partial(jax.jit, static_argnames="rule")
def aer_step(problem: Problem | Task, f: Array, mask: Array, rule: str | None = None) -> tuple[Array, Array]:
    """Take one step of alternating error reduction: ``f' = P_o P_f f`` and ``μ' = Q_m Q_f' μ``.

    Returns an object of shape N and a mask. ``rule`` is "clip" or "reset". By default it is the paper's choice:
    clip for real objects and reset for complex ones.
    """
    task = task_of(problem)
    f = project_object(task, _fit_intensities(task, f, mask, task.bench.object_shape))
    return f, bound_mask(task, _fit_uncertain_masks(task, f, mask), rule)


@functools.partial(jax.jit, static_argnames="rule")
def drer_step(problem: Problem | Task, f: Array, mask: Array, rule: str | None = None) -> tuple[Array, Array]:
    """Take one Douglas-Rachford step, ``f' = ½(I + R_o R_f) f``, and update the mask as `aer_step` does.

    Returns the raw iterate, of shape M, and a mask. `project_object` turns the iterate into an object.
    """
    task = task_of(problem)
    check_own_masks(task.bench)
    if not is_padded(task.bench):
        raise ValueError("drer_step needs the plain FFT's padded grid. Under other optics use solve(problem, 'drer').")
    f = pad(as_iterate(task.bench, f), task.bench.pattern_shape)
    fitted = fit_intensities(task, f, mask)
    f = f + project_object(task, 2 * fitted - f) - fitted
    return f, bound_mask(task, _fit_uncertain_masks(task, f, mask), rule)


@jax.jit
def padded(problem: Problem, f: Array) -> Array:
    """Return an object as an iterate: complex, and on the padded grid. A ``scan`` over `drer_step` starts from this."""
    return pad(as_iterate(problem.bench, f), iterate_shape(problem.bench))


@jax.jit
def cropped(problem: Problem, f: Array) -> Object:
    """Return the part of an iterate that lies on the object's own grid, as a complex array."""
    return crop(as_iterate(problem.bench, f), problem.object_shape)


# The projectors of the object.


@jax.jit
def project_object(problem: Problem | Task, f: Array) -> Object:
    """Return the nearest array that meets the constraint, and is zero outside the support: the paper's ``P_o f``."""
    task = task_of(problem)
    f = as_iterate(task.bench, f)
    return pad(task.object.nearest(crop(f, task.bench.object_shape)), f.shape)


@jax.jit
def fit_intensities(problem: Problem | Task, f: Array, mask: Array) -> Array:
    """Return the object changed to have the measured magnitudes: the paper's ``P_f f = Λ⁻¹Φ⁻¹TΦΛf``.

    It has shape M, or N under physical optics. See `far_field` and `project_magnitudes` for the symbols.

    Two patterns are fitted one after the other, as in the paper. More, and any under physical optics, are
    averaged with weights ``|mask|²``.
    """
    return _fit_intensities(task := task_of(problem), f, mask, iterate_shape(task.bench))


def _fit_intensities(task: Task, f: Array, mask: Array, shape: Shape) -> Object:
    """Return ``P_f f`` cropped to a shape, which spares the transforms of the other rows."""
    check_own_masks(task.bench)
    (f, mask), data, whole = as_estimate(task.bench, f, mask), task.data, task.bench.pattern_shape
    if not is_padded(task.bench):
        return common_object(data.refit(Estimate(f, mask)), mask, f)

    def fit(f: Object, patterns: slice, shape: Shape) -> Object:
        model = dataclasses.replace(data.model, propagator=PaddedTransform(shape, whole))
        waves = Data(model, data.target[patterns]).refit(Estimate(f, mask[patterns]))  # Φ⁻¹TΦΛf
        return common_object(waves, extend(mask[patterns], shape), crop(pad(f, whole), shape))  # Λ⁻¹

    return fit(fit(f, slice(0, 1), whole), slice(1, 2), shape) if len(mask) == 2 else fit(f, ALL, shape)


def common_object(waves: Waves, mask: Masks, unlit: Object) -> Object:
    """Return ``Λ⁻¹``: the least-squares object behind a stack of waves, and ``unlit`` where no light falls."""
    light = jnp.sum(abs2(mask), axis=0)
    fitted = scale(jnp.sum(waves * mask.conj(), axis=0), ratio(jnp.ones_like(light), light))
    return jnp.where(light == 0, unlit, fitted)


# The projectors of the mask.


@jax.jit
def fit_mask(problem: Problem | Task, f: Array, mask: Array) -> Array:
    """Return the mask changed to give the measured magnitudes: the paper's ``Q_f μ = (Φ⁻¹TΦΛf)/f``.

    It stays as it is where the object is zero.
    """
    return _fit_masks(task := task_of(problem), as_estimate(task.bench, f, mask), ALL).reshape(mask.shape)


def _fit_masks(task: Task, x: Estimate, patterns: slice) -> Masks:
    check_own_masks(task.bench)
    data, mask = Data(task.model, task.data.target[patterns]), x.mask[patterns]
    return divide_out(data.refit(Estimate(x.object, mask)), crop(x.object, task.bench.object_shape), mask)


def _fit_uncertain_masks(task: Task, f: Object, mask: Array) -> Array:
    """Like `fit_mask`, but known masks cost no transform. The paper's two are skipped singly, and others together."""
    x, law = as_estimate(task.bench, f, mask), task.mask

    def fitted(patterns: slice) -> Masks:
        return when(
            jnp.any(law.phase.delta[patterns] > 0), lambda: _fit_masks(task, x, patterns), law.nominal[patterns]
        )

    groups = [slice(0, 1), slice(1, 2)] if len(x.mask) == 2 and is_padded(task.bench) else [ALL]
    return jnp.concatenate([fitted(patterns) for patterns in groups]).reshape(mask.shape)


def divide_out(waves: Waves, f: Object, mask: Masks) -> Masks:
    """Return ``waves/f``, and ``mask`` where ``f`` is zero."""
    square = abs2(f)[None]
    return jnp.where(negligible(square), mask, scale(waves * f[None].conj(), inverse_root(square) ** 2))


@jax.jit
def clip_mask(problem: Problem | Task, mask: Array) -> Array:
    """Return the nearest mask with the known modulus and a phase within its bound: the paper's ``Q_m μ``."""
    law = task_of(problem).mask
    return law.clipped_phase(stack_mask(law.nominal, mask)).reshape(mask.shape)


@jax.jit
def reset_mask(problem: Problem | Task, mask: Array) -> Array:
    """Like `clip_mask`, but a phase beyond its bound goes back to the design's: the paper's ``Q̂_m μ``."""
    law = task_of(problem).mask
    design, edge = law.nominal, law.phase.edge
    direction = unit(stack_mask(design, mask) * unit(design).conj())
    on_edge = (
        abs2(lax.complex(direction.real, jnp.abs(direction.imag)) - edge) <= (_ULPS * np.finfo(edge.dtype).eps) ** 2
    )
    return jnp.where(within(direction, edge) | on_edge, design * direction, design).reshape(mask.shape)


def bound_mask(task: Task, mask: Array, rule: str | None) -> Array:
    """Return ``Q_m μ`` under a rule of `aer_step`."""
    checks.choice("rule", rule, RULES)
    clips = rule == "clip" if rule else task.object.constraint.rays
    return (clip_mask if clips else reset_mask)(task, mask)


# The field on the detector.


@jax.jit
def far_field(problem: Problem, f: Array, mask: Array | None = None) -> Array:
    """Return the field on the detector: the paper's ``ΦΛf``, where Λ multiplies by the mask and Φ propagates.

    It has shape (J, *M), with the origin at the corner. The default mask is the problem's design.

    Any optics will do. Where a pixel sums the light on its area, the squared
    modulus is that sum, and the phase is that of the mean field.
    """
    model, x = problem.model(), as_estimate(problem.bench, f, problem.mask if mask is None else mask)
    return model.propagator.restore(model.propagator.amplitude(model.field(x)))


@jax.jit
def predict_intensities(problem: Problem, f: Array, mask: Array | None = None, frames: Any = None) -> Readings:
    """Return what the detector would read, with its instrument's defects. Otherwise like `far_field`.

    ``frames`` holds the indices of the patterns to compute. By default that is all of them.
    """
    model, x = problem.model(), as_estimate(problem.bench, f, problem.mask if mask is None else mask)
    return model.propagator.restore(model.intensity(x, ALL if frames is None else jnp.ravel(jnp.asarray(frames))))


@jax.jit
def project_magnitudes(problem: Problem, field: Array) -> Array:
    """Return the nearest field with the measured magnitudes: the paper's ``T G``. Unmeasured pixels stay."""
    stack = problem.magnitudes.shape
    checks.shaped("field", field, stack, *[stack[1:]] * (stack[0] == 1))
    data = dataclasses.replace(problem, optics=FFT(), instrument=None, modes=1).data()  # One sample for each pixel.
    arranged = data.model.propagator.arrange(field.reshape(stack).astype(problem.mask.dtype))
    return data.model.propagator.restore(data.impose(arranged)).reshape(field.shape)
