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

from pumjax._core import checks
from pumjax._core.arithmetic import abs2, inverse_root, negligible, ratio, scale, unit, within
from pumjax._core.shapes import ALL, Masks, Object, Readings, Shape, Waves
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.couplings.separate import SeparateMasks, extend
from pumjax.model.defects import Step
from pumjax.model.forward import Bench
from pumjax.model.laws.mask_law import MaskLaw
from pumjax.model.optics.fft import FFT, PaddedTransform, crop, pad
from pumjax.problem.parts import Parts
from pumjax.problem.record import Problem, stack_mask


def is_padded(bench: Bench) -> bool:
    """Tell whether the bench is the paper's, and so has a padded grid."""
    plain = isinstance(bench.optics, FFT) and not bench.instrument.acts_at(Step.OPTICS)
    return plain and isinstance(bench.coupling, SeparateMasks)


def check_own_masks(bench: Bench) -> None:
    """Refuse a bench whose exit waves are not the object times a mask of their own."""
    if not isinstance(bench.coupling, SeparateMasks):
        raise ValueError(
            "The paper's methods and projectors multiply the object by one mask for each pattern, so they cannot take "
            "a series, empty frames, shifts, another coupling, a gap or a bandwidth. Use solve with the default method."
        )


def iterate_shape(bench: Bench) -> Shape:
    """Return the shape of the paper's iterate."""
    return bench.pattern_shape if is_padded(bench) else bench.object_shape


def as_iterate(problem: Problem, f: Any, name: str = "the object") -> Object:
    """Return a caller's object or padded iterate in the problem's precision."""
    f = checks.array(name, f)
    checks.shaped(name, f, problem.object_shape, iterate_shape(problem.bench))
    return f.astype(problem.mask.dtype)


def as_estimate(problem: Problem, f: Any, mask: Any) -> Estimate:
    """Check a caller's iterate and mask. None stands for the problem's own mask."""
    return Estimate(as_iterate(problem, f), stack_mask(problem, mask))


def nearest_object(parts: Parts, f: Object) -> Object:
    """Return `project_object`, on the grid of ``f``."""
    return pad(parts.object.nearest(crop(f, parts.bench.object_shape)), f.shape)


def common_object(waves: Waves, mask: Masks, unlit: Object) -> Object:
    """Return the least-squares object behind a stack of waves, and ``unlit`` where no light falls."""
    light = jnp.sum(abs2(mask), axis=0)
    fitted = scale(jnp.sum(waves * mask.conj(), axis=0), ratio(jnp.ones_like(light), light))
    return jnp.where(light == 0, unlit, fitted)


def fit_object(parts: Parts, x: Estimate, shape: Shape) -> Object:
    """Return `fit_intensities` cropped to ``shape``."""
    check_own_masks(parts.bench)
    data, padded = parts.data, parts.bench.pattern_shape
    if not is_padded(parts.bench):
        return common_object(data.refit(x), x.mask, x.object)

    def fit(f: Object, patterns: slice, shape: Shape) -> Object:
        model = dataclasses.replace(data.model, propagator=PaddedTransform(shape, padded))
        waves = data._replace(model=model, target=data.target[patterns]).refit(Estimate(f, x.mask[patterns]))
        return common_object(waves, extend(x.mask[patterns], shape), crop(pad(f, padded), shape))

    if len(x.mask) == 2:
        return fit(fit(x.object, slice(0, 1), padded), slice(1, 2), shape)
    return fit(x.object, ALL, shape)


def divide_out(waves: Waves, f: Object, mask: Masks) -> Masks:
    """Return ``waves/f``, and ``mask`` where ``f`` is zero."""
    square = abs2(f)[None]
    return jnp.where(negligible(square), mask, scale(waves * f[None].conj(), inverse_root(square) ** 2))


def refit_mask(parts: Parts, x: Estimate, patterns: slice = ALL) -> Masks:
    """Return `fit_mask`, for the masks of some patterns."""
    check_own_masks(parts.bench)
    data, mask = parts.data._replace(target=parts.data.target[patterns]), x.mask[patterns]
    return divide_out(data.refit(Estimate(x.object, mask)), crop(x.object, parts.bench.object_shape), mask)


@jax.jit
def far_field(problem: Problem, f: Array, mask: Array | None = None) -> Array:
    """Return the field on the detector: the paper's ``ΦΛf``, where Λ multiplies by the mask and Φ propagates.

    It has shape (J, *M), with the origin at the corner. The default mask is the problem's design.

    Any optics will do. Where a pixel sums the light on its area, the squared
    modulus is that sum, and the phase is that of the mean field.
    """
    model = problem.bench.model()
    return model.propagator.restore(model.propagator.amplitude(model.field(as_estimate(problem, f, mask))))


@jax.jit
def predict_intensities(problem: Problem, f: Array, mask: Array | None = None, frames: Any = None) -> Readings:
    """Return what the detector would read, with its instrument's defects. Otherwise like `far_field`.

    ``frames`` holds the indices of the patterns to compute. By default that is all of them.
    """
    model, chosen = problem.bench.model(), ALL if frames is None else jnp.ravel(jnp.asarray(frames))
    return model.propagator.restore(model.intensity(as_estimate(problem, f, mask), chosen))


@jax.jit
def project_object(problem: Problem, f: Array) -> Object:
    """Return the nearest array that meets the constraint, and is zero outside the support: the paper's ``P_o f``."""
    return nearest_object(problem.parts(), as_iterate(problem, f))


@jax.jit
def project_magnitudes(problem: Problem, field: Array) -> Array:
    """Return the nearest field with the measured magnitudes: the paper's ``T G``. Unmeasured pixels stay."""
    stack = problem.magnitudes.shape
    checks.shaped("field", field, stack, *[stack[1:]] * (stack[0] == 1))
    plain = dataclasses.replace(problem, optics=FFT(), instrument=None, modes=1)  # One sample for each pixel.
    data = plain.parts().data
    arranged = data.model.propagator.arrange(field.reshape(stack).astype(problem.mask.dtype))
    return data.model.propagator.restore(data.impose(arranged)).reshape(field.shape)


@jax.jit
def fit_intensities(problem: Problem, f: Array, mask: Array) -> Array:
    """Return the object changed to have the measured magnitudes: the paper's ``P_f f = Λ⁻¹Φ⁻¹TΦΛf``.

    It has shape M, or N under physical optics. See `far_field` and `project_magnitudes` for the symbols.

    Two patterns are fitted one after the other, as in the paper. More, and any under physical optics, are
    averaged with weights ``|mask|²``.
    """
    return fit_object(problem.parts(), as_estimate(problem, f, mask), iterate_shape(problem.bench))


@jax.jit
def fit_mask(problem: Problem, f: Array, mask: Array) -> Array:
    """Return the mask changed to give the measured magnitudes: the paper's ``Q_f μ = (Φ⁻¹TΦΛf)/f``.

    It stays as it is where the object is zero.
    """
    return refit_mask(problem.parts(), as_estimate(problem, f, mask)).reshape(mask.shape)


def reset_phase(law: MaskLaw, mask: Masks) -> Masks:
    """Return `reset_mask`, for a stack of masks."""
    estimate, edge = law.nominal, law.phase.edge
    # Rounding must not reset a mask that sits on its bound, so the arc is widened by a few ulps.
    slack = 8 * jnp.finfo(edge.dtype).eps
    direction = unit(mask * unit(estimate).conj())
    on_edge = abs2(lax.complex(direction.real, jnp.abs(direction.imag)) - edge) <= slack**2
    return jnp.where(within(direction, edge) | on_edge, estimate * direction, estimate)


@jax.jit
def clip_mask(problem: Problem, mask: Array) -> Array:
    """Return the nearest mask with the known modulus and a phase within its bound: the paper's ``Q_m μ``."""
    return problem.parts().mask.clipped_phase(stack_mask(problem, mask)).reshape(mask.shape)


@jax.jit
def reset_mask(problem: Problem, mask: Array) -> Array:
    """Like `clip_mask`, but a phase beyond its bound goes back to the design's: the paper's ``Q̂_m μ``."""
    return reset_phase(problem.parts().mask, stack_mask(problem, mask)).reshape(mask.shape)
