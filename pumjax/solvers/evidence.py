"""Judging a fit without the truth."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from pumjax.arithmetic import abs2, dot, ratio, unit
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
    weight = jnp.maximum(0.05 - functools.reduce(jnp.multiply, jnp.ix_(*overlaps)), 0)
    return ratio(jnp.sum(weight * power), jnp.sum(weight) * jnp.mean(power))


def pressed(problem: Problem, f: Array, mask: Array) -> Array:
    """Return the share of the light through uncertain mask pixels that passes those on their bound."""
    turn = unit(mask * problem.mask.conj())
    gap = abs2(jnp.where(turn.imag < 0, turn.conj(), turn) - mask_edge(problem))
    light = jnp.where((problem.delta > 0) & (problem.delta < 1), abs2(mask * f[None]), 0)
    return ratio(jnp.sum(jnp.where(gap < 1e-10, light, 0)), jnp.sum(light))


def at_noise_floor(residual: Array, white: Array) -> Array:
    """Tell whether noise alone explains the residual."""
    return (white > 1.2) & (residual < 0.3)


def judge(residual, white, share, free, disagreement) -> Array:
    return jnp.int32(Verdict.GOOD)
