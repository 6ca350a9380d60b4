"""Fitting the numbers of a scan's stage while a method runs, since no fit comes near without them."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pumjax.arithmetic import abs2, dot, ratio
from pumjax.model.coupling import Coupling, Estimate
from pumjax.model.defects import MaskSmoothness, Positions
from pumjax.task import Task

StageNumbers = dict[str, Array]
"""Values for some of the `NAMES`, in place of the instrument's own."""
NAMES = (Positions.name, MaskSmoothness.name)


def on_stage(task: Task, numbers: StageNumbers) -> Task:
    """Return the task with its coupling on these numbers."""
    if not numbers:
        return task
    model = dataclasses.replace(task.model, coupling=_coupling(task, numbers))
    return dataclasses.replace(task, data=task.data._replace(model=model))


def improved(task: Task, x: Estimate, numbers: StageNumbers) -> StageNumbers:
    """Take a Gauss-Newton step on each number, with all else held still.

    A slope is taken across a whole pixel, since a plate's flat pixels leave a kink at each whole shift.
    """
    if not numbers:
        return numbers
    data = task.noise.weighted(on_stage(task, numbers).data)
    wanted = data.refit(x) - data.model.coupling.waves(x)

    def stepped(name: str, value: Array) -> Array:
        kind = task.bench.instrument.kind(name)
        axes = tuple(range(kind.per_frame, wanted.ndim))
        for unit in np.eye(2, dtype=value.dtype)[:, None] if kind.pair else [1]:
            ahead, behind = (_coupling(task, numbers | {name: numbers[name] + way * unit}) for way in (0.5, -0.5))
            slope = ahead.waves(x) - behind.waves(x)
            step = ratio(dot(slope, wanted).sum(axes), abs2(slope).sum(axes))
            value += step[:, None] * unit if kind.pair else step
        return jnp.clip(value, *kind.limits)

    return {name: stepped(name, value) for name, value in numbers.items()}


def recentred(numbers: StageNumbers, before: StageNumbers) -> StageNumbers:
    """Return the numbers with the mean position as it was. A shift of all frames belongs to the object."""
    if (name := Positions.name) not in numbers:
        return numbers
    return numbers | {name: numbers[name] - (numbers[name] - before[name]).mean(axis=0, keepdims=True)}


def _coupling(task: Task, numbers: StageNumbers) -> Coupling:
    return task.bench.with_numbers(numbers).true_coupling()
