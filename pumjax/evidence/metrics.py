"""Figures of merit."""

import jax
import jax.numpy as jnp
from jax import Array

from pumjax import checks
from pumjax.arithmetic import abs2, norm, peak, ratio, root, unit
from pumjax.optics.fft import crop
from pumjax.problem import Problem, normalize, stack_mask
from pumjax.projections.data import data_of
from pumjax.projections.paper import project_object


@jax.jit
def relative_residual(problem: Problem, f: Array, mask: Array | None = None) -> Array:
    """Return the paper's ``ρ = ‖Y − |ΦΛP_o f|‖ / ‖Y‖`` over the measured pixels."""
    mask = problem.mask if mask is None else stack_mask(problem, mask)
    scaled, object_unit, mask_unit = normalize(problem)
    f = crop(project_object(scaled, f / object_unit.astype(mask.dtype)), problem.object_shape)
    data = data_of(scaled)
    return data.distance(mask / mask_unit.astype(mask.dtype), f) / data.norm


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
