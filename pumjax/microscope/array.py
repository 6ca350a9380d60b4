"""The turn and the height of an LED array, from the misfit after a few more passes on each trial.

The bright field has given its shift. What is left of that is a ramp of the object.
"""

import numpy as np

from pumjax._core.arithmetic import ratio, root
from pumjax._core.arrays import concrete, in_precision, xp
from pumjax._core.control import one_by_one, repeat, through
from pumjax._core.shapes import Scalar, Vector
from pumjax.microscope.method import Progress, PupilPasses, tilts_on
from pumjax.model.defects import Numbers
from pumjax.problem.task import Task
from pumjax.solvers.method import Clock, Plateau

_TRIAL_PASSES = 4  # The object follows a trial within so many.
_TRIAL_STEPS = (1.0, 0.7, 0.5)  # In each round, the frequencies by which a trial moves the outermost LED.
_MOST_MOVE = 1.5  # In those steps.
_NAMES = ("led_turn", "led_height")


def calibrated(task: Task, state: Progress) -> tuple[Progress, Numbers]:
    """Return a state on better numbers, from which the passes start again, and the standard deviation of each."""
    tilts = tilts_on(task, state.numbers)
    unit = 1 / (tilts.cycles.min() * min(task.bench.pattern_shape) * abs(tilts.directions).max())
    clock = Clock(np.int32(_TRIAL_PASSES), np.int32(2**30), task.real.type(0), np.False_)

    def one_pass(state: Progress) -> Progress:
        return PupilPasses().advance(task, state._replace(plateau=Plateau.fresh(task.real)), clock)[0]

    def tried(state: Progress, change: Vector) -> Progress:
        numbers = {name: state.numbers[name] + change[i] for i, name in enumerate(_NAMES)}
        state = state._replace(numbers=state.numbers | numbers, before=state.spectrum, level=np.int32(0))
        return repeat(_TRIAL_PASSES, one_pass, in_precision(state, task.real))

    def one_round(carry: tuple[Progress, Vector], step: Scalar) -> tuple[Progress, Vector]:
        def loss(change: Vector) -> Scalar:  # Logarithms give the dim frames a say, whose LEDs move most.
            return xp.log(tried(carry[0], change).misfits + np.finfo(task.real).tiny).sum()

        changes = np.concatenate([np.zeros((1, 2)), np.eye(2), -np.eye(2)]).astype(task.real) * step * unit
        losses = one_by_one(loss, changes, not concrete(carry, task))
        middle, ahead, behind = losses[0], losses[1:3], losses[3:]
        curvature = xp.maximum(ahead + behind - 2 * middle, abs(behind - ahead) / (2 * _MOST_MOVE))
        # What a frame leaves is seldom independent from pixel to pixel, so each counts as one measurement.
        spread = step * unit * root(ratio(2 + 0 * curvature, curvature))
        return tried(carry[0], step * unit * ratio(behind - ahead, 2 * curvature)), spread

    state, spread = through(one_round, (state, np.zeros(2, task.real)), np.array(_TRIAL_STEPS, task.real))
    return state._replace(plateau=Plateau.fresh(task.real)), dict(zip(_NAMES, spread, strict=True))
