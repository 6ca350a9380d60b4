"""Figures of merit."""

import jax
import jax.numpy as jnp
from jax import Array

from pumjax import checks
from pumjax.arithmetic import abs2, modulus, norm, peak, ratio, root, unit
from pumjax.farfield import crop, propagate
from pumjax.problem import Problem, normalize, stack_mask
from pumjax.projectors import exit_waves, project_object, targets


def misfit(target: Array, field: Array) -> Array:
    """Return ``|field| − Y``, and 0 in the unmeasured pixels, which ``target`` marks negative."""
    return jnp.where(target < 0, 0, modulus(field) - target)


def data_norm(target: Array) -> Array:
    """Return ``‖Y‖`` over the measured pixels."""
    return norm(jnp.maximum(target, 0))


def residual_of(problem: Problem, target: Array, f: Array, mask: Array) -> Array:
    """Return ``‖|ΦΛf| − Y‖`` for an object of shape N and a stack of masks."""
    return norm(misfit(target, propagate(exit_waves(mask, f), problem.pattern_shape)))


@jax.jit
def relative_residual(problem: Problem, f: Array, mask: Array | None = None) -> Array:
    """Return the paper's ``ρ = ‖Y − |ΦΛP_o f|‖ / ‖Y‖`` over the measured pixels."""
    mask = problem.mask if mask is None else stack_mask(problem, mask)
    scaled, object_unit, mask_unit = normalize(problem)
    f = crop(project_object(scaled, f / object_unit.astype(mask.dtype)), problem.object_shape)
    target = targets(scaled)
    return residual_of(scaled, target, f, mask / mask_unit.astype(mask.dtype)) / data_norm(target)


@jax.jit
def relative_error(estimate: Array, truth: Array) -> Array:
    """Return the paper's ``e = min_α ‖truth − e^{iα}·estimate‖ / ‖truth‖``."""
    checks.shaped("estimate", estimate, truth.shape)
    dtype = jnp.result_type(estimate.dtype, truth.dtype, 1j)
    estimate, truth = estimate.astype(dtype), truth.astype(dtype)
    size = peak(truth).astype(dtype)
    estimate, truth = estimate / size, truth / size
    return norm(truth - unit(jnp.vdot(estimate, truth)) * estimate) / norm(truth)


@jax.jit
def mask_error(estimate: Array, truth: Array, support: Array) -> Array:
    """Return the relative error of a mask where ``support`` is nonzero, up to one phase for each pattern.

    Pass the true object as ``support``: the data say nothing of the mask elsewhere.
    """
    checks.shaped("estimate", estimate, truth.shape)
    checks.shaped("support", support, truth.shape, truth.shape[1:])
    estimate, truth = (jnp.where(support[None] != 0, x.reshape(-1, *support.shape), 0) for x in (estimate, truth))
    energy = jax.vmap(lambda x: jnp.sum(abs2(x)))(truth / peak(truth).astype(truth.dtype))
    errors = jnp.where(energy > 0, jax.vmap(relative_error)(estimate, truth), 0)
    return root(ratio(jnp.sum(energy * errors**2), jnp.sum(energy)))
