"""Judging a fit without the truth."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pumjax import theory
from pumjax.arithmetic import abs2, ratio, root, unit
from pumjax.farfield import backpropagate
from pumjax.problem import Problem
from pumjax.projectors import mask_edge
from pumjax.solvers.result import Verdict


class Standards(NamedTuple):
    """What the verdict needs to know of a problem."""

    unique: Array
    freedom: Array
    """Unknowns for each measured pixel."""
    slack: Array
    bearable: Array
    """The largest residual at which a fit to noisy data can be trusted."""


def whiteness(problem: Problem, error: Array) -> Array:
    """Return the rolled misfit's mean power at the longest lags, over its mean power at all lags.

    A pattern is the transform of an autocorrelation, which fades towards lags as long as the object. So does
    the misfit of a wrong object. Detector noise is independent from pixel to pixel, and does not.
    """
    power = abs2(backpropagate(error.astype(problem.mask.dtype), problem.pattern_shape))
    overlaps = []
    for n, m in zip(problem.object_shape, problem.pattern_shape, strict=True):
        lag = np.arange(m)
        overlaps.append(((np.maximum(n - lag, 0) + np.maximum(n - m + lag, 0)) / n).astype(error.dtype))
    least = math.prod(float(overlap.min()) for overlap in overlaps)
    weight = jnp.maximum(0.05 + least - functools.reduce(jnp.multiply, np.ix_(*overlaps)), 0)[None]
    return ratio(jnp.sum(weight * power) / len(power), jnp.sum(weight) * jnp.sum(error**2) / error.size)


def pressed(problem: Problem, f: Array, mask: Array) -> Array:
    """Return the share of the light through uncertain mask pixels that passes those on their bound."""
    turn = unit(mask * problem.mask.conj())
    gap = abs2(jnp.where(turn.imag < 0, turn.conj(), turn) - mask_edge(problem))
    light = jnp.where((problem.delta > 0) & (problem.delta < 1), abs2(mask * f[None]), 0)
    return ratio(jnp.sum(jnp.where(gap < 1e-10, light, 0)), jnp.sum(light))


def standards(problem: Problem, inside: Array) -> Standards:
    """Return what a fit of this problem is held to. The object is nonzero at most ``inside``."""
    real = problem.magnitudes.dtype
    measured = problem.magnitudes.size if problem.valid is None else jnp.sum(problem.valid, dtype=real)
    flaws = theory.flaws(problem.constraint, problem.mask, problem.delta, problem.support, measured)
    freedom = theory.unknowns(problem.constraint, problem.delta, inside) / measured

    def average(values: Array) -> Array:
        return jnp.sum(jnp.where(inside, values, 0)) / jnp.sum(inside, dtype=real)

    # The slack is the share of the phase circle that the bound leaves open. A real object rests on its
    # best-known mask. A complex one has that mask for a reference, and rests on the others.
    rays = len(problem.constraint.rays)
    bound = rays * problem.delta.min(axis=0) if rays else problem.delta.max(axis=0)
    slack = jnp.minimum(average(bound), 1)
    weakness = slack**2
    if rays:
        phases = unit(problem.mask[0])
        diversity = root(1 - root(average(phases.real) ** 2 + average(phases.imag) ** 2))  # About gamma.
        weakness = jnp.clip(ratio(slack, diversity), slack, jnp.maximum(slack, 0.8))
    # The weaker the problem, the better a wrong image fits, and the less noise it takes to hide the difference.
    bearable = (0.075 - 0.06 * weakness) * jnp.clip(jnp.sqrt(0.375 / freedom), 1, 3)
    return Standards(~functools.reduce(jnp.logical_or, flaws.values()), freedom, slack, bearable)


def is_noise(rules: Standards, white: Array) -> Array:
    """Tell whether a misfit is noise. A fit absorbs its smooth part, so more unknowns must leave it whiter."""
    return white > 0.9 + 0.5 * rules.freedom


def judge(
    rules: Standards,
    residuals: Array,
    white: Array,
    repeated: Array | bool = False,
    free: Array | None = None,
    disagreement: Array | None = None,
) -> Array:
    """Return the `Verdict` on the first of the fits with these rising ``residuals``. See docs/methods.md."""
    residual, unique = residuals[0], rules.unique
    good = (residual < 0.02 * (1 - rules.slack)) | (is_noise(rules, white) & (residual < rules.bearable))
    if disagreement is not None:
        repeated |= disagreement < 0.1
        unique &= (disagreement < 0.3) | ~(residuals[1] < jnp.maximum(1.2 * residual, 1e-4))
    # Under a loose bound the twin image nearly fits, and two starts can agree on it.
    good |= repeated & (rules.slack < 0.7) & (white > 0.7 + 0.6 * rules.freedom) & (residual < 0.08)
    if free is not None:
        good &= free < 4 * residual + 0.02
    plausible = (white > 0.7 + 0.9 * rules.freedom) | (residual < 0.05 * (1 - rules.slack) + 1e-3)
    return jnp.where(
        good & unique,
        jnp.int32(Verdict.GOOD),
        jnp.where(good | plausible, jnp.int32(Verdict.DOUBTFUL), jnp.int32(Verdict.FAILED)),
    )
