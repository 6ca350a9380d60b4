"""Judging a fit without the truth."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pumjax import theory
from pumjax.arithmetic import abs2, modulus, ratio, root, unit
from pumjax.farfield import backpropagate
from pumjax.metrics import misfit
from pumjax.problem import Problem
from pumjax.projectors import mask_edge
from pumjax.solvers.method import Task
from pumjax.solvers.result import Verdict


def whiteness(task: Task, field: Array) -> Array:
    """Return the misfit's mean power at the longest lags, over its mean power at all lags.

    A pattern is the transform of an autocorrelation, which fades towards lags as long as the object. So does
    the misfit of a wrong object. Detector noise is independent from pixel to pixel, and does not.
    """
    problem = task.problem
    error = misfit(task.target, field).astype(field.dtype)
    power = jnp.mean(abs2(backpropagate(error, problem.pattern_shape)), axis=0)
    overlaps = []
    for n, m in zip(problem.object_shape, problem.pattern_shape, strict=True):
        lag = np.arange(m)
        overlaps.append(jnp.asarray((np.maximum(n - lag, 0) + np.maximum(n - m + lag, 0)) / n, power.dtype))
    overlap = functools.reduce(jnp.multiply, jnp.ix_(*overlaps))
    weight = jnp.maximum(0.05 + overlap.min() - overlap, 0)
    return ratio(jnp.sum(weight * power), jnp.sum(weight) * jnp.mean(power))


def pressed(problem: Problem, f: Array, mask: Array) -> Array:
    """Return the share of the light through uncertain mask pixels that passes those on their bound."""
    turn = unit(mask * problem.mask.conj())
    gap = abs2(jnp.where(turn.imag < 0, turn.conj(), turn) - mask_edge(problem))
    light = jnp.where((problem.delta > 0) & (problem.delta < 1), abs2(mask * f[None]), 0)
    return ratio(jnp.sum(jnp.where(gap < 1e-10, light, 0)), jnp.sum(light))


def judge(
    task: Task,
    residuals: Array,
    white: Array,
    repeated: Array | bool = False,
    free: Array | None = None,
    disagreement: Array | None = None,
) -> Array:
    """Return the `Verdict` on the fit with the lowest of ``residuals``. docs/methods.md gives the rules."""
    problem, residual = task.problem, jnp.nanmin(residuals)
    measured = jnp.sum(task.target >= 0)
    flaws = theory.flaws(problem.constraint, problem.mask, problem.delta, problem.support, measured)
    unique = ~functools.reduce(jnp.logical_or, flaws.values())
    freedom = theory.unknowns(problem.constraint, problem.delta, task.weight > 0).astype(white.dtype) / measured.astype(
        white.dtype
    )
    slack, weakness = _slack(task)

    # A fit absorbs the smooth part of the noise, so the more unknowns it has, the whiter its misfit must be.
    noise = white > 0.9 + 0.5 * freedom
    # The looser the bound, the better a wrong image fits, and the less noise it takes to hide the difference.
    bearable = (0.075 - 0.06 * weakness) * jnp.clip(jnp.sqrt(0.375 / freedom), 1, 3)
    good = (residual < 0.02 * (1 - slack)) | (noise & (residual < bearable))
    if disagreement is not None:
        repeated |= disagreement < 0.1
        unique &= (disagreement < 0.3) | (jnp.sort(residuals)[1] > jnp.maximum(1.2 * residual, 1e-4))
    good |= repeated & (white > 0.7 + 0.6 * freedom) & (residual < 0.08)
    if free is not None:
        good &= free < 4 * residual + 0.02
    plausible = (white > 0.7 + 0.9 * freedom) | (residual < 0.05 * (1 - slack) + 1e-3)
    return jnp.select([good & unique, good | plausible], [Verdict.GOOD, Verdict.DOUBTFUL], Verdict.FAILED).astype(
        jnp.int32
    )


def _slack(task: Task) -> tuple[Array, Array]:
    """Return how much of the phase circle the bound leaves open, and how weak that makes the problem (0 to 1)."""
    problem, inside = task.problem, task.weight > 0
    ordered = jnp.sort(problem.delta, axis=0)
    rays = len(problem.constraint.rays)
    # A real object rests on its best-known mask, and a complex one on the next best too.
    bound = rays * ordered[0] if rays else ordered[min(1, len(ordered) - 1)]
    slack = jnp.minimum(jnp.mean(jnp.broadcast_to(bound, inside.shape), where=inside), 1)
    if not rays:
        return slack, slack**2
    resultant = jax.vmap(lambda mask: modulus(jnp.mean(unit(mask), where=inside)))(problem.mask)
    diversity = root(1 - resultant.min())  # About gamma.
    return slack, jnp.clip(ratio(slack, diversity), slack, jnp.maximum(slack, 0.8))
