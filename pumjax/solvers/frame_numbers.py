"""Fitting the numbers of a scan's frames and stage while a first fit runs."""

import jax.numpy as jnp
import numpy as np

from pumjax._core.arithmetic import abs2, dot, ratio
from pumjax._core.programs import program
from pumjax._core.shapes import Array
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.defects import KINDS, Exposure, MaskSmoothness, Numbers, Positions
from pumjax.problem.task import Task
from pumjax.solvers.linear.numbers import on_numbers

_OF_THE_STAGE = (Positions.name, Exposure.name, MaskSmoothness.name)


def of_the_stage(numbers: Numbers) -> Numbers:
    """Return those that a first fit needs."""
    return {name: value for name, value in numbers.items() if name in _OF_THE_STAGE}


def improved(task: Task, x: Estimate, numbers: Numbers) -> Numbers:
    """Take a Gauss-Newton step on each number, with all else held still."""
    return _improved(task.on_device, x, numbers) if numbers else numbers


@program
def _improved(task: Task, x: Estimate, numbers: Numbers) -> Numbers:
    """A slope is taken across a whole unit, since a plate's flat pixels leave a kink at each whole shift."""
    data = task.noise.weighted(on_numbers(task, numbers).data)
    wanted = data.refit(x) - data.model.coupling.waves(x)

    def stepped(name: str, value: Array) -> Array:
        kind = KINDS[name]
        axes = tuple(range(kind.per_frame, wanted.ndim))

        def allowed(value: Array) -> Array:
            return kind.to_fit({name: kind.from_fit({name: value})})

        for unit in np.eye(2, dtype=value.dtype)[:, None] if kind.pair else [1]:
            ahead, behind = (allowed(numbers[name] + way * unit) for way in (0.5, -0.5))
            slope = jnp.subtract(
                *(on_numbers(task, numbers | {name: one}).coupling.waves(x) for one in (ahead, behind))
            )
            step = ratio(dot(slope, wanted).sum(axes), abs2(slope).sum(axes))
            value += (step[:, None] if kind.pair else step) * (ahead - behind)
        return allowed(value)

    return {name: stepped(name, value) for name, value in numbers.items()}


def recentred(numbers: Numbers, before: Numbers) -> Numbers:
    """Return the frames' own numbers with their means as they were. What all frames share belongs to the object."""
    changes = {name: x - before[name] for name, x in numbers.items() if KINDS[name].per_frame}
    return numbers | {name: numbers[name] - change.mean(axis=0, keepdims=True) for name, change in changes.items()}
