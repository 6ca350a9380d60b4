"""`Descent`: L-BFGS on the linear model, with each unknown scaled by the light on it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from pumjax._core.arithmetic import inner, mean_where, norm, root
from pumjax._core.arrays import first_of, on_host, xp
from pumjax._core.control import when
from pumjax._core.shapes import Count, Flag, Scalar, Vector
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.defects import Numbers
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Status
from pumjax.solvers.linear import lbfgs
from pumjax.solvers.linear.denoising import denoised_once
from pumjax.solvers.linear.model import Chart, Point, chart_of, linear_at, point_of, realise, zero_vector
from pumjax.solvers.linear.numbers import Columns, as_table, columns_at, from_table
from pumjax.solvers.linear.scales import PixelSteps, scales_at
from pumjax.solvers.linear.tuning import TUNING
from pumjax.solvers.method import Clock, Method, Steps, one_step


class Round(NamedTuple):
    """The descent's state: its steps in one chart."""

    chart: Chart
    numbers: Numbers
    """Those that the chart's model is on."""
    active: dict[str, Flag]
    """Which of them may move."""
    columns: Columns | None
    minimiser: lbfgs.Minimiser
    """It keeps the relative residual, the object and the masks' errors."""
    age: Count
    may_rest: Flag
    """False while each round lets a smooth object have finer detail."""


def round_from(task: Task, centre: Point, active: dict[str, Flag]) -> Round:
    """Set the scales around a point. The numbers that are ``active`` move with the object and the masks."""
    actual, x = realise(task, centre)
    data = actual.noise.weighted(actual.data)
    misfit = data.misfit(actual.reading(x))
    chart = chart_of(actual, data, centre[:2], scales_at(actual, x, root(mean_where(misfit**2, data.measured))))
    columns = columns_at(actual, x, centre.numbers, active) if active else None
    minimiser = lbfgs.begin(zero_vector(chart, columns), (norm(misfit) / task.norm, centre[:2]))
    return Round(chart, centre.numbers, active, columns, minimiser, np.int32(0), np.bool_(not task.object.smooth))


def best_point(task: Task, state: Round) -> Point:
    """Return the best point that a round has reached."""
    numbers = state.numbers
    if state.columns is not None:
        change = state.columns.change(state.minimiser.point[state.chart.size :])[0]
        numbers = from_table(task, numbers, as_table(task, numbers) + change)
    return Point(*state.minimiser.kept[1], numbers)  # type: ignore[call-arg]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Descent(Method):
    """L-BFGS on object and masks, with each pixel's step scaled by the light on it, for up to 1000 steps.

    It suits an unknown beam, and polishes any fit. It does not search, so it cannot leave a wrong basin.
    """

    chunk = 1

    @property
    def budget(self) -> int:
        return 1000

    def init(self, task: Task, start: Estimate, warm: Flag) -> Round:
        return round_from(task, point_of(task, start, {}), {})

    def advance(self, task: Task, state: Round, clock: Clock) -> tuple[Round, Steps]:
        slowed = ~state.may_rest & (state.minimiser.plateau.steps >= TUNING.unsettled_patience)
        is_over = slowed | (state.age >= state.chart.scales.round_steps)
        state = when(is_over, functools.partial(_next_round, task, state), state)
        if state.columns is not None:
            state = when(_is_stale(task, state), functools.partial(_on_best_numbers, task, state), state)

        def evaluate(vector: Vector) -> tuple[Scalar, Callable[[], Vector], Any]:
            linear = linear_at(state.chart, state.columns, vector)
            misfit, known = (
                inner(linear.terms.readings, linear.terms.readings),
                inner(linear.terms[1:], linear.terms[1:]),
            )
            return (misfit + known) / 2, lambda: linear.pull(linear.terms), (root(misfit) / task.norm, linear.reached)

        gain = TUNING.gain_if_smooth if task.object.smooth else TUNING.gain
        minimiser = lbfgs.step(evaluate, state.minimiser, state.chart.scales.is_rough, gain)
        residual, rests = minimiser.kept[0], minimiser.at_rest & state.may_rest
        status = first_of((rests & (residual < TUNING.stall_residual), Status.CONVERGED), (rests, Status.STALLED))
        return state._replace(minimiser=minimiser, age=state.age + 1), one_step(residual, status, clock)

    def answer(self, task: Task, state: Round) -> Answer:
        actual, x = realise(task, best_point(task, state))
        answer = denoised_once(actual, x._replace(mask=actual.mask.clipped(x.mask)))
        return answer._replace(smoothing=state.chart.scales.object.smoothing)


def _next_round(task: Task, state: Round) -> Round:
    following = round_from(task, best_point(task, state), state.active)
    before, now = state.chart.scales.object, following.chart.scales.object
    if isinstance(before, PixelSteps) or isinstance(now, PixelSteps):
        return following
    return following._replace(may_rest=(on_host(now.weight) > TUNING.settled_weight * on_host(before.weight)).all())


def _is_stale(task: Task, state: Round) -> Flag:
    """Tell whether the numbers may have left the range in which the misfit is linear in them."""
    moved = state.minimiser.point[state.chart.size :]
    far = inner(moved, moved) > TUNING.linear_share * state.minimiser.kept[0] * task.norm**2
    return far | ((state.age > 0) & (state.age % TUNING.linear_steps == 0))


def _on_best_numbers(task: Task, state: Round) -> Round:
    """Make the model and its columns anew on the best numbers. The scales stay, and so what L-BFGS has learned."""
    assert state.columns is not None
    point, size = best_point(task, state), state.chart.size
    actual, x = realise(task, point)
    chart = chart_of(actual, actual.noise.weighted(actual.data), state.chart.centre, state.chart.scales)
    vector = state.minimiser.point
    steps = state.columns.change(vector[size:])[1].steps
    columns = columns_at(actual, x, point.numbers, state.active)._replace(steps=steps)
    minimiser = state.minimiser.afresh(xp.concatenate([vector[:size], 0 * vector[size:]]))
    return state._replace(chart=chart, numbers=point.numbers, columns=columns, minimiser=minimiser)
