"""Fitting the numbers of a scan's frames and stage while a method runs."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pumjax._core.arithmetic import abs2, dot, ratio
from pumjax.model.couplings.coupling import Coupling, Estimate
from pumjax.model.defects import KINDS, Exposure, MaskSmoothness, Positions
from pumjax.problem.task import Task

StageNumbers = dict[str, Array]
"""Some that act on the coupling, in the terms of a fit. They take the place of the instrument's own."""
NAMES = (Positions.name, Exposure.name, MaskSmoothness.name)
"""Those that a first fit needs."""


def on_stage(task: Task, numbers: StageNumbers) -> Task:
    """Return the task with its coupling on these numbers."""
    if not numbers:
        return task
    model = dataclasses.replace(task.model, coupling=_coupling(task, numbers))
    return dataclasses.replace(task, data=task.data._replace(model=model))


def improved(task: Task, x: Estimate, numbers: StageNumbers) -> StageNumbers:
    """Take a Gauss-Newton step on each number, with all else held still.

    A slope is taken across a whole unit, since a plate's flat pixels leave a kink at each whole shift.
    """
    if not numbers:
        return numbers
    data = task.noise.weighted(on_stage(task, numbers).data)
    wanted = data.refit(x) - data.model.coupling.waves(x)

    def stepped(name: str, value: Array) -> Array:
        kind = KINDS[name]
        axes = tuple(range(kind.per_frame, wanted.ndim))

        def allowed(value: Array) -> Array:
            return kind.to_fit({name: kind.from_fit({name: value})})

        for unit in np.eye(2, dtype=value.dtype)[:, None] if kind.pair else [1]:
            ahead, behind = (allowed(numbers[name] + way * unit) for way in (0.5, -0.5))
            slope = jnp.subtract(*(_coupling(task, numbers | {name: one}).waves(x) for one in (ahead, behind)))
            step = ratio(dot(slope, wanted).sum(axes), abs2(slope).sum(axes))
            value += (step[:, None] if kind.pair else step) * (ahead - behind)
        return allowed(value)

    return {name: stepped(name, value) for name, value in numbers.items()}


def recentred(numbers: StageNumbers, before: StageNumbers) -> StageNumbers:
    """Return the frames' own numbers with their means as they were. What all frames share belongs to the object."""
    each = {name: x - before[name] for name, x in numbers.items() if KINDS[name].per_frame}
    return numbers | {name: numbers[name] - change.mean(axis=0, keepdims=True) for name, change in each.items()}


def values_of(numbers: StageNumbers) -> dict[str, Array]:
    """Return the numbers as an `Instrument` holds them."""
    return {name: KINDS[name].from_fit(numbers) for name in numbers}


def _coupling(task: Task, numbers: StageNumbers) -> Coupling:
    return task.bench.with_numbers(values_of(numbers)).true_coupling()
