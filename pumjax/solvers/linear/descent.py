"""`Descent`: L-BFGS with each unknown scaled by the light on it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from pumjax._core.arithmetic import root
from pumjax._core.programs import on_host, program, when
from pumjax._core.shapes import Count, Flag, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Status
from pumjax.solvers.linear import lbfgs
from pumjax.solvers.linear import model as objective
from pumjax.solvers.linear.denoising import denoised_once
from pumjax.solvers.linear.model import Numbers, Point
from pumjax.solvers.linear.scales import PixelSteps, Scales, scales_at
from pumjax.solvers.linear.tuning import TUNING
from pumjax.solvers.method import Clock, Method, ending


class Round(NamedTuple):
    """The descent's state: its steps from one centre, in the scales that hold there."""

    centre: Point
    scales: Scales
    number_steps: Numbers
    active: Numbers
    """1 for each of the centre's numbers that may move, and 0 for the others."""
    minimiser: lbfgs.Minimiser
    may_rest: Flag
    """False while each round lets a smooth object have finer detail."""


def round_from(task: Task, centre: Point, active: Numbers) -> Round:
    """Set the scales around a point. Its ``active`` numbers move with the object and the masks."""
    actual, x = objective.realise(task, centre)
    scales = scales_at(actual, x, program(objective.weighted_misfit)(actual, x))

    def number_steps() -> Numbers:
        frames = len(task.readings)
        stride = 1 if frames < TUNING.many_frames else frames // TUNING.sampled_frames
        return objective.number_steps(
            task, centre.numbers, objective.derivatives(task, centre, stride), scales.noise, active
        )

    steps = when(sum(flags.sum() for flags in on_host(active).values()) > 0, number_steps, active)
    return Round(
        centre, scales, steps, active, _first_minimiser(centre, scales, steps), np.bool_(not task.object.smooth)
    )


@program
def _first_minimiser(centre: Point, scales: Scales, number_steps: Numbers) -> lbfgs.Minimiser:
    return lbfgs.begin(jnp.zeros_like(ravel_pytree((objective.no_change(centre, scales), number_steps))[0]))


def _point_at(task: Task, state: Round, vector: lbfgs.Vector) -> Point:
    change, moves = ravel_pytree((objective.no_change(state.centre, state.scales), state.number_steps))[1](vector)
    point = objective.moved(task, state.centre, state.scales, change)
    return objective.with_changes(task.bench.instrument, point, jax.tree.map(jnp.multiply, moves, state.number_steps))


@program
def best_point(task: Task, state: Round) -> Point:
    """Return the best point that a round has reached."""
    return _point_at(task, state, state.minimiser.point)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Descent(Method):
    """L-BFGS on object and masks, with each pixel's step scaled by the light on it, for up to 1000 steps.

    It suits an unknown beam, and polishes any fit. It does not search, so it cannot leave a wrong basin.
    """

    @property
    def budget(self) -> int:
        return 1000

    def init(self, task: Task, start: Estimate, warm: Flag) -> Round:
        return round_from(task, objective.point_of(task, start, {}), {})

    def step(self, task: Task, state: Round, settings: None) -> tuple[Round, Scalar, Count]:
        def loss(vector: lbfgs.Vector) -> tuple[Scalar, Scalar]:
            return objective.loss(task, _point_at(task, state, vector), state.scales)

        gain = TUNING.gain_if_smooth if task.object.smooth else TUNING.gain
        minimiser = lbfgs.step(loss, state.minimiser, state.scales.is_rough, gain)
        residual = root(minimiser.figure) / task.norm
        at_rest = jnp.where(residual < TUNING.stall_residual, np.int32(Status.CONVERGED), np.int32(Status.STALLED))
        state = state._replace(minimiser=minimiser)
        return state, residual, ending((minimiser.at_rest & state.may_rest, at_rest))

    def stage_is_over(self, state: Round) -> Flag:
        slowed = ~state.may_rest & (state.minimiser.idle_steps >= TUNING.unsettled_patience)
        return slowed | (state.minimiser.steps >= state.scales.round_steps)

    def between_stages(self, task: Task, state: Round, clock: Clock) -> Round:
        following = round_from(task, best_point(task, state), state.active)
        before, now = state.scales.object, following.scales.object
        if isinstance(before, PixelSteps) or isinstance(now, PixelSteps):
            return following
        return following._replace(may_rest=(on_host(now.weight) > TUNING.settled_weight * on_host(before.weight)).all())

    def answer(self, task: Task, state: Round) -> Answer:
        actual, x = objective.realise(task, best_point(task, state))
        answer = denoised_once(actual, x._replace(mask=actual.mask.clipped(x.mask)))
        return answer._replace(smoothing=state.scales.object.smoothing)
