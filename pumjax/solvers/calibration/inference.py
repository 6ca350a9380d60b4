"""How well the data fix each number, and which numbers they support. All from the misfit's linear model."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from pumjax._core.arithmetic import einsum, ratio, root
from pumjax._core.matrices import inverse
from pumjax._core.programs import program, when
from pumjax._core.shapes import Pixels
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.defects import Step
from pumjax.model.instrument import Instrument
from pumjax.problem.task import Task
from pumjax.solvers.calibration.tuning import TUNING
from pumjax.solvers.linear import model as objective
from pumjax.solvers.linear.least_squares import least_squares
from pumjax.solvers.linear.model import Derivatives, Numbers, Point
from pumjax.solvers.linear.scales import Scales


class Inference(NamedTuple):
    """The numbers that the data support."""

    numbers: Numbers
    """Their best values. The others are back at their given ones."""
    uncertainty: Numbers
    active: Numbers
    """1 for each of them, and 0 for the others."""


@program
def infer(
    task: Task, withheld: Pixels, point: Point, scales: Scales, slopes: Derivatives, given: Numbers, active: Numbers
) -> Inference:
    """Let object and masks follow each number, then drop the numbers that gain too little, weakest first.

    The task must be on the point's numbers, and like the ``slopes`` must include the ``withheld`` pixels.
    """
    instrument, frames = task.bench.instrument, len(task.readings)
    shared, each = objective.shared_and_per_frame(instrument, point.numbers)
    withheld = task.model.propagator.arrange(withheld)
    fitted, many = task.data.measured & ~withheld, frames >= TUNING.many_frames
    in_fit = jnp.concatenate([fitted.ravel(), jnp.ones(point.errors.size, bool)])
    in_test = jnp.concatenate([withheld.ravel(), jnp.zeros(point.errors.size, bool)])

    origin, unravel = ravel_pytree(objective.no_change(point, scales))

    def terms(change: Array) -> Array:
        """Return the misfit and the errors under their law, after a change of object and masks."""
        f, errors, _ = objective.moved(task, point, scales, unravel(change))
        misfit = objective.weighted_misfit(task, Estimate(f, task.mask.with_errors(errors)))
        return jnp.concatenate([misfit.ravel(), scales.mask.penalties(task.mask, errors)[0].ravel()])

    residual, forward = jax.linearize(terms, origin)
    limit = TUNING.many_frames_refit_steps if many else TUNING.refit_steps

    def unabsorbed(slope: Array) -> Array:
        """Return what the best change of object and masks leaves of a number's effect."""
        column = jnp.pad(slope.ravel(), (0, point.errors.size))
        only_fitted = functools.partial(jnp.multiply, in_fit)
        return least_squares(forward, origin, column, limit, TUNING.refit_tolerance, fitted=only_fitted).left

    count = jnp.sum(fitted, dtype=residual.dtype)
    variance = scales.noise**2 / task.determinacy.surplus
    # Least squares is also biased, by about the residual's square, and more pixels do not average that out.
    bias = TUNING.bias**2 * count * scales.noise**2 / (task.norm**2 / count)
    worth = TUNING.many_frames_worth * count * scales.noise**2 if many else jnp.inf
    in_one, variance = variance * (1 + bias / frames), variance * (1 + bias)
    curvature = objective.curvatures(instrument, point.numbers, slopes, frames)
    found = _each_pattern(each, given, active, curvature, in_one, worth / in_one)
    if not shared:
        return found
    on = ravel_pytree({name: active[name] for name in shared})[0] > 0
    blank = jnp.zeros_like(residual)
    columns = lax.map(lambda one: when(one[0], lambda: unabsorbed(one[1]), blank), (on, slopes[: len(on)]))
    columns, residual = columns / root(variance), residual / root(variance)
    found_shared = _shared(instrument, shared, given, on, columns, residual, (in_fit, in_test), worth / variance)
    return Inference(*(a | b for a, b in zip(found, found_shared, strict=True)))


def _each_pattern(
    each: Numbers, given: Numbers, active: Numbers, curvature: Numbers, variance: Array, worth: ArrayLike
) -> Inference:
    """Keep or drop each kind as a whole. The object follows one pattern among J by a J-th."""
    found = Inference({}, {}, {})
    for name, value in each.items():
        sigma = root(ratio(variance * jnp.ones_like(value), curvature[name]) * len(value) / max(len(value) - 1, 1))
        score = jnp.sum(ratio(value - given[name], sigma) ** 2)
        kept = active[name] * (score > jnp.minimum((np.sqrt(value.size) + TUNING.significance) ** 2, worth)).astype(
            value.dtype
        )
        found.numbers[name], found.active[name] = jnp.where(kept > 0, value, given[name]), kept
        found.uncertainty[name] = kept * sigma
    return found


def _shared(
    instrument: Instrument,
    shared: Numbers,
    given: Numbers,
    on: Array,
    columns: Array,
    residual: Array,
    parts: tuple[Array, Array],
    worth: ArrayLike,
) -> Inference:
    """``parts`` marks the fitted and the withheld terms. A gain of ``worth`` in chi-square is always enough."""
    now, unravel = ravel_pytree(shared)
    given_flat = ravel_pytree({name: given[name] for name in shared})[0]
    names = [name for name in sorted(shared) for _ in range(shared[name].size)]
    groups, typical = sorted(shared), np.array([instrument.kind(name).typical for name in names], now.dtype)
    members = np.array([[name == group for name in names] for group in groups])

    # In units of a typical defect, and from the given values. The weak prior then adds 1 to the curvature.
    columns = columns * typical[:, None]

    def quadratic(used: Array) -> tuple[Array, Array]:
        weighted = jnp.where(used[None], columns, 0)
        return einsum("at,bt->ab", weighted, columns), einsum("at,t->a", weighted, residual)

    (hessian, slope), tested = map(quadratic, parts)
    offset = (now - given_flat) / typical
    hessian, slope = hessian + jnp.eye(len(now), dtype=now.dtype), slope + offset
    size = lax.rsqrt(jnp.diag(hessian))

    def best(on: Array) -> tuple[Array, Array, Array, Array]:
        """Return the step that is best with the others back where given, its covariance, and the two losses."""
        forced = jnp.where(on, 0, -offset)
        balanced = jnp.where(on[:, None] & on[None], hessian * jnp.outer(size, size), jnp.eye(len(on), dtype=now.dtype))
        covariance = inverse(balanced + 1e-6 * jnp.eye(len(on), dtype=now.dtype)) * jnp.outer(size * on, size * on)
        step = forced - _times(covariance, slope + _times(hessian, forced))
        loss, test_loss = (jnp.sum(step * (2 * b + _times(a, step))) for a, b in ((hessian, slope), tested))
        return step, covariance, loss, test_loss

    # Withheld pixels always see the detector. An uncertain mask can hide the rest from them, so that stays unless
    # they fit clearly worse with it.
    least_test_gain = np.array(
        [0 if instrument.kind(group).step is Step.DETECTOR else -TUNING.refuted for group in groups], now.dtype
    )

    def drop_weakest(_: int, on: Array) -> Array:
        losses = best(on)[2:]
        without = jax.vmap(lambda group: best(on & ~group)[2:])(members)
        gain, test_gain = (worse - loss for worse, loss in zip(without, losses, strict=True))
        needed = jnp.minimum(TUNING.significance**2 + 2 * (members.sum(1) - 1), worth)
        score = jnp.where(test_gain < least_test_gain, 0, gain) - needed
        score = jnp.where((members & on[None]).any(axis=1), score, jnp.inf)
        return jnp.where(score.min() < 0, on & ~jnp.asarray(members)[score.argmin()], on)

    on = lax.fori_loop(0, len(groups), drop_weakest, on)
    step, covariance, _, _ = best(on)
    values = jnp.where(on, now + step * typical, given_flat)
    return Inference(unravel(values), unravel(root(jnp.diag(covariance)) * typical), unravel(on.astype(now.dtype)))


def _times(matrix: Array, vector: Array) -> Array:
    return einsum("ab,b->a", matrix, vector)
