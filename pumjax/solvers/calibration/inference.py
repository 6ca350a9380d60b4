"""How well the data fix each number, and which numbers they support. All from the linear model."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from pumjax._core.arithmetic import einsum, mean_where, ratio, root, rsqrt
from pumjax._core.arrays import AnyArray, concrete, take, xp
from pumjax._core.control import each, one_by_one, repeat_while, when
from pumjax._core.matrices import inverse
from pumjax._core.shapes import Array, Count, Flag, Pixels, Readings, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.data import MANY_FRAMES
from pumjax.model.defects import Numbers, Step
from pumjax.problem.task import Task
from pumjax.solvers.calibration.tuning import TUNING
from pumjax.solvers.linear.least_squares import least_squares
from pumjax.solvers.linear.model import Terms, chart_of, linear_at, point_of
from pumjax.solvers.linear.numbers import as_table, columns_at, from_table, row_kinds
from pumjax.solvers.linear.scales import scales_at

_RIDGE = 1e-6  # Keeps the covariance finite in single precision, where two numbers do the same.
_DIM = 1e-6  # Such a mask passes no light to speak of. With none at all, a defect could not divide by the mean.


class Inference(NamedTuple):
    """The numbers that the data support."""

    numbers: Numbers
    """Their best values. The others are back at their given ones."""
    uncertainty: Numbers
    active: dict[str, Flag]
    """True for each of them."""


def infer(
    task: Task, fitted: Pixels, x: Estimate, numbers: Numbers, given: Numbers, active: dict[str, Flag], steps: int
) -> Inference:
    """Let object and masks follow each number, then drop the numbers that gain too little, weakest first.

    The task must be on the numbers, and have the withheld pixels beside the ``fitted`` ones. Object and masks
    get so many ``steps`` to follow.
    """
    data, frames, reading = task.noise.weighted(task.data), len(fitted), task.reading(x)
    square_noise = mean_where(data.misfit(reading) ** 2, fitted)
    count, many = xp.sum(fitted, dtype=task.real), frames >= MANY_FRAMES
    variance = square_noise / task.determinacy.surplus
    # Least squares is also biased, by about the residual's square, and more pixels do not average that out.
    bias = TUNING.bias**2 * count * ratio(square_noise, _square_signal(task, x, reading) / count)
    worth = TUNING.many_frames_worth * count * square_noise if many else np.inf
    in_one, variance = variance * (1 + bias / frames), variance * (1 + bias)

    kinds, slopes = row_kinds(task, numbers), columns_at(task, x, numbers, active).slopes
    curvature = from_table(task, numbers, einsum("rjp,rjp->rj", slopes, slopes))
    own = {kind.name: numbers[kind.name] for kind in kinds if kind.per_frame}
    found = _each_frame(own, given, active, curvature, in_one, worth / in_one)
    if not (shared := {name: numbers[name] for name in numbers if name not in own}):
        return found

    scales = scales_at(task, x, root(square_noise))
    scales = scales._replace(mask=scales.mask._replace(wall=0 * scales.mask.wall))
    linear = linear_at(chart_of(task, data, point_of(task, x, {})[:2], scales))
    nothing, limit = (
        jax.tree.map(xp.zeros_like, linear.terms),
        TUNING.many_frames_refit_steps if many else steps,
    )
    rows = np.array([row for row, kind in enumerate(kinds) if not kind.per_frame], np.int32)
    moves = xp.stack([active[kind.name] for kind in kinds])

    def unabsorbed(row: Count) -> Terms:
        """Return what the best change of object and masks leaves of a number's effect."""
        effect = nothing._replace(readings=take(slopes, row).reshape(fitted.shape))
        return when(
            take(moves, row),
            lambda: least_squares(linear, effect, limit, TUNING.refit_tolerance, fitted=fitted).left,
            nothing,
        )

    columns = one_by_one(unabsorbed, rows, not concrete(slopes))

    def quadratic(columns: Array, residual: Array) -> Float[Array, "row row+1"]:
        """Return the products of the columns with each other, and then with the residual."""
        columns = columns.reshape(len(rows), -1)
        return einsum("at,bt->ab", columns, xp.concatenate([columns, residual.reshape(1, -1)])) / variance

    in_fit, in_test = (quadratic(columns.readings * used[None], linear.terms.readings) for used in (fitted, ~fitted))
    in_fit += sum(jax.tree.leaves(jax.tree.map(quadratic, columns[1:], linear.terms[1:])))
    of_shared = _shared(task, shared, given, moves[rows], in_fit, in_test, worth / variance)
    return Inference(*(a | b for a, b in zip(found, of_shared, strict=True)))


def _square_signal(task: Task, x: Estimate, reading: Readings) -> Scalar:
    """Return the data's squared norm, as far as they follow the field. A background makes a residual look small."""
    dark = xp.maximum(task.reading(x._replace(mask=_DIM * x.mask)), 0)  # A fitted background may be negative.
    light = xp.maximum(reading - dark, 0)
    return task.norm**2 * ratio(xp.sum(ratio(light**2, light + dark)), xp.sum(light + dark))


def _each_frame(
    own: Numbers, given: Numbers, active: dict[str, Flag], curvature: Numbers, variance: Scalar, worth: AnyArray
) -> Inference:
    """Keep or drop each kind as a whole. The object follows one frame among J by a J-th."""
    found = Inference({}, {}, {})
    for name, value in own.items():
        sigma = root(ratio(variance * xp.ones_like(value), curvature[name]) * len(value) / max(len(value) - 1, 1))
        score = xp.sum(ratio(value - given[name], sigma) ** 2)
        kept = active[name] & (score > xp.minimum((value.size**0.5 + TUNING.significance) ** 2, worth))
        found.numbers[name], found.active[name] = xp.where(kept, value, given[name]), kept
        found.uncertainty[name] = kept * sigma
    return found


def _shared(
    task: Task, shared: Numbers, given: Numbers, on: Array, in_fit: Array, in_test: Array, worth: AnyArray
) -> Inference:
    """The quadratics are of the fitted and the withheld terms. A gain of ``worth`` in chi-square is always enough."""
    kinds, groups = row_kinds(task, shared), sorted(shared)
    now, as_given = (as_table(task, {name: numbers[name] for name in shared})[:, 0] for numbers in (shared, given))
    members = np.array([[kind.name == group for kind in kinds] for group in groups])
    typical, unit_matrix = np.array([kind.typical for kind in kinds], task.real), np.eye(len(kinds), dtype=task.real)

    # In units of a typical defect, and from the given values. The weak prior then adds 1 to the curvature.
    offset = (now - as_given) / typical
    (hessian, slope), tested = ((q[:, :-1] * np.outer(typical, typical), q[:, -1] * typical) for q in (in_fit, in_test))
    hessian, slope = hessian + unit_matrix, slope + offset
    size = rsqrt(xp.diag(hessian))
    balanced = hessian * xp.outer(size, size) + _RIDGE * unit_matrix

    def best(on: Array) -> tuple[Array, Array, Array, Array]:
        """Return the step that is best with the others back where given, its covariance, and the two losses."""
        forced = xp.where(on, 0, -offset)
        covariance = inverse(xp.where(on[:, None] & on[None], balanced, unit_matrix)) * xp.outer(size * on, size * on)
        step = forced - _times(covariance, slope + _times(hessian, forced))
        loss, test_loss = (xp.sum(step * (2 * b + _times(a, step))) for a, b in ((hessian, slope), tested))
        return step, covariance, loss, test_loss

    # Withheld pixels always see the detector. An uncertain mask can hide the rest from them, so that stays unless
    # they fit clearly worse with it.
    on_detector = np.array([task.bench.instrument.kind(group).step is Step.DETECTOR for group in groups])
    least_test_gain = np.where(on_detector, 0, -TUNING.refuted)

    def drop_weakest(state: tuple[Array, Flag]) -> tuple[Array, Flag]:
        on = state[0]
        without = each(lambda others: best(others)[2:], on[None] & ~members)
        gain, test_gain = (worse - loss for worse, loss in zip(without, best(on)[2:], strict=True))
        needed = xp.minimum(TUNING.significance**2 + 2 * (members.sum(1) - 1), worth)
        score = xp.where(test_gain < least_test_gain, 0, gain) - needed
        score = xp.where((members & on[None]).any(axis=1), score, np.inf)
        return on & ~(take(members, score.argmin()) & (score.min() < 0)), score.min() < 0

    on = repeat_while(lambda state: state[1], drop_weakest, (on, np.True_))[0]
    step, covariance, _, _ = best(on)
    values = xp.where(
        on, xp.maximum(now + step * typical, np.array([kind.least_in_fit for kind in kinds], task.real)), as_given
    )
    values, sigmas = (from_table(task, shared, x[:, None]) for x in (values, root(xp.diag(covariance)) * typical))
    return Inference(values, sigmas, {group: (on & own).any() for group, own in zip(groups, members, strict=True)})


def _times(matrix: Array, vector: Array) -> Array:
    return einsum("ab,b->a", matrix, vector)
