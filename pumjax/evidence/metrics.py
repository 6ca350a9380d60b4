"""Figures of merit."""

import jax
import jax.numpy as jnp
from jax import Array

from pumjax._core import checks
from pumjax._core.arithmetic import abs2, aligned_distance, norm, peak, ratio, root
from pumjax._core.arrays import on_host
from pumjax._core.shapes import Readings, Scalar
from pumjax.evidence.ambiguities import without_ambiguities
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.optics.fft import crop
from pumjax.paper import project_object
from pumjax.problem.iterates import as_estimate, stack_mask
from pumjax.problem.record import Problem, normalize
from pumjax.problem.task import task_of


@jax.jit
def relative_residual(problem: Problem, f: Array, mask: Array | None = None) -> Scalar:
    """Return how well an object fits the measured magnitudes Y: the paper's ``ρ = ‖Y − fitted‖ / ‖Y‖``."""
    mask = problem.mask if mask is None else stack_mask(problem.mask, mask)
    scaled, object_unit, mask_unit = normalize(problem)
    f = crop(project_object(problem, f), problem.object_shape) / object_unit.astype(mask.dtype)
    data = scaled.data()
    return norm(data.misfit(data.reading(Estimate(f, mask / mask_unit.astype(mask.dtype))))) / data.norm


def fitted_magnitudes(problem: Problem, f: Array, mask: Array) -> Readings:
    """Return the magnitudes that a solve compared with the data, with their origin at the corner."""
    problem = on_host(problem)
    data = problem.data()
    return data.model.propagator.restore(root(data.reading(as_estimate(problem.bench, f, mask))))


@jax.jit
def relative_error(estimate: Array, truth: Array) -> Scalar:
    """Return how far an estimate lies from the truth: ``min_α ‖truth − e^{iα}·estimate‖ / ‖truth‖``."""
    checks.shaped("estimate", estimate, truth.shape)
    dtype = jnp.result_type(estimate.dtype, truth.dtype, 1j)
    estimate, truth = estimate.astype(dtype), truth.astype(dtype)
    size = peak(truth).astype(dtype)
    return aligned_distance(estimate / size, truth / size)


@jax.jit
def object_error(problem: Problem, estimate: Array, truth: Array) -> Scalar:
    """Return `relative_error` after all that this problem's data leave open.

    In a series each object has a phase of its own. With no design, a far field leaves the half turn open.
    Under a microscope only the synthetic aperture counts, after a factor and a small ramp and shift.
    """
    checks.shaped("estimate", estimate, problem.object_shape)
    checks.shaped("truth", truth, problem.object_shape)
    dtype = jnp.result_type(estimate.dtype, truth.dtype, 1j)
    size = peak(truth.astype(dtype)).astype(dtype)
    task = task_of(problem)
    estimate, truth = (task.coupling.shown_part(x.astype(dtype) / size) for x in (estimate, truth))
    if not task.coupling.open_changes:
        return task.object_distance(estimate, truth)
    estimate *= jnp.vdot(estimate, truth) / jnp.vdot(estimate, estimate)
    return norm(without_ambiguities(task, truth, jnp.ones(truth.shape, bool), estimate - truth)) / norm(truth)


@jax.jit
def mask_error(estimate: Array, truth: Array, support: Array) -> Scalar:
    """Return the relative error of a mask where ``support`` is nonzero, up to one phase for each pattern.

    Pass the true object as ``support``: the data say nothing of the mask elsewhere.
    """
    checks.shaped("estimate", estimate, truth.shape)
    checks.shaped("support", support, truth.shape, truth.shape[1:])
    estimate, truth = (jnp.where(support[None] != 0, x.reshape(-1, *support.shape), 0) for x in (estimate, truth))
    energy = jax.vmap(lambda x: jnp.sum(abs2(x)))(truth / peak(truth).astype(truth.dtype))
    errors = jnp.where(energy > 0, jax.vmap(relative_error)(estimate, truth), 0)
    return root(ratio(jnp.sum(energy * errors**2), jnp.sum(energy)))
