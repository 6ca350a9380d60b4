"""The instrument's numbers as unknowns of the linear model.

Their derivatives are differences of the detector's reading. Autodiff would put all the tables of the optics and their
transposes into a program, which takes far longer to compile than a calibration to run. Numbers here are in the terms of
a fit (see `DefectKind.to_fit`). A table has a row for each of their entries, and a column for each frame.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pumjax._core.arithmetic import einsum, inverse_root
from pumjax._core.arrays import concrete, in_precision, take, xp
from pumjax._core.control import one_by_one, when
from pumjax._core.shapes import Array, Count, Flag, Readings, Scalar, Vector
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.defects import DefectKind, Numbers
from pumjax.model.instrument import Instrument
from pumjax.problem.task import Task

_DIFFERENCE = 3e-3  # Of a typical defect. Rounding in single precision and curvature then each err by under 1%.
_LEAST_LOSS = 0.2  # A typical defect leaves about this share of the misfit's power.

Table = Float[Array, "row frame"]


class Columns(NamedTuple):
    """The part of the Jacobian that belongs to the numbers."""

    slopes: Float[Array, "row frame pixel"]
    """Of the misfit. A row of the frames' own numbers holds all frames at once, since those do not interact."""
    steps: Table
    """The change that changes the loss by about 1. A number that is held has a step of zero."""
    shared: Bool[Array, "row 1"]
    room: Table
    """How far each may fall. A width that would fall further is mirrored at zero."""

    def tied(self, table: Table) -> Table:
        """Give a shared number one change in all frames. What all frames would change alike belongs to the object."""
        mean = table.mean(axis=1, keepdims=True)
        return xp.where(self.shared, mean, table - mean)

    def change(self, vector: Vector) -> tuple[Table, "Columns"]:
        """Return the change of the numbers that a vector stands for, and the columns that hold there."""
        change = self.tied(self.steps * vector.reshape(self.steps.shape))
        beyond = change < -self.room
        return xp.where(beyond, -2 * self.room - change, change), self._replace(
            steps=xp.where(beyond, -self.steps, self.steps)
        )

    def effect(self, change: Table) -> Float[Array, "frame pixel"]:
        """Return what a change does to the misfit."""
        return einsum("rjp,rj->jp", self.slopes, change)

    def push(self, vector: Vector) -> Float[Array, "frame pixel"]:
        """Apply the Jacobian."""
        return self.effect(self.tied(self.steps * vector.reshape(self.steps.shape)))

    def pull(self, readings: Readings) -> Vector:
        """Apply its transpose."""
        return (
            self.steps * self.tied(einsum("rjp,jp->rj", self.slopes, readings.reshape(self.slopes.shape[1:])))
        ).ravel()


def as_stated(task: Task, names: Collection[str]) -> Numbers:
    """Return the instrument's own numbers, and the ideal ones where it has none."""
    kinds, frames = [task.bench.instrument.kind(name) for name in names], len(task.data.target)
    ideal = {kind.name: np.full(kind.shape(frames) or (), kind.ideal, task.real) for kind in kinds}
    return {kind.name: kind.to_fit(ideal | task.bench.instrument.numbers) for kind in kinds}


def values_of(instrument: Instrument | None, numbers: Numbers) -> Numbers:
    """Return the numbers as an `Instrument` holds them."""
    return {name: (instrument or Instrument()).kind(name).from_fit(numbers) for name in numbers}


def on_numbers(task: Task, numbers: Numbers) -> Task:
    """Return the task with these numbers in place of its instrument's."""
    return task.with_numbers(in_precision(values_of(task.bench.instrument, numbers), task.real))


def row_kinds(task: Task, numbers: Numbers) -> list[DefectKind]:
    """Return the kind of each row of a table."""
    kinds = [task.bench.instrument.kind(name) for name in sorted(numbers)]
    return [kind for kind in kinds for _ in range(math.prod(numbers[kind.name].shape[kind.per_frame :]))]


def as_table(task: Task, numbers: Numbers) -> Table:
    """Return numbers as a table."""
    frames = len(task.data.target)

    def rows(name: str, value: Array) -> Table:
        if task.bench.instrument.kind(name).per_frame:
            return value.reshape(frames, -1).T
        return xp.broadcast_to(value.reshape(-1, 1), (value.size, frames))

    return xp.concatenate([rows(name, numbers[name]) for name in sorted(numbers)])


def from_table(task: Task, like: Numbers, table: Table) -> Numbers:
    """Undo `as_table`."""
    numbers, first = {}, 0
    for name in sorted(like):
        shape, per_frame = like[name].shape, task.bench.instrument.kind(name).per_frame
        rows = table[first : (first := first + math.prod(shape[per_frame:]))]
        numbers[name] = (rows.T if per_frame else rows[:, 0]).reshape(shape)
    return numbers


def columns_at(
    task: Task, x: Estimate, numbers: Numbers, active: dict[str, Flag], floor: Scalar | None = None
) -> Columns:
    """Return the columns of the ``active`` numbers around an estimate. The task must be on these numbers."""
    kinds, table, errors = row_kinds(task, numbers), as_table(task, numbers), task.mask.errors_of(x.mask)
    moves = xp.stack([active[kind.name] for kind in kinds])
    typical = np.array([kind.typical for kind in kinds], task.real)

    def misfit_on(task: Task) -> Float[Array, "frame pixel"]:
        reading = task.data.reading(Estimate(x.object, task.mask.with_errors(errors)))
        return task.noise.weighted(task.data, floor).misfit(reading).reshape(table.shape[1], -1)

    def slope(row: Count) -> Float[Array, "frame pixel"]:
        difference = _DIFFERENCE * take(typical, row)
        moved = from_table(task, numbers, table + difference * (np.arange(len(kinds)) == row)[:, None])
        if concrete(row):  # Then only the tables of this number need be made anew.
            moved = {name: moved[name] for name in (kinds[row].name, *kinds[row].partners)}
        return (misfit_on(on_numbers(task, moved)) - misfit) / difference

    misfit, rows = misfit_on(task), np.arange(len(kinds), dtype=np.int32)
    held = xp.zeros_like(misfit)
    slopes = one_by_one(lambda row: when(take(moves, row), lambda: slope(row), held), rows, not concrete(misfit, moves))
    shared, curvature = np.array([[not kind.per_frame] for kind in kinds]), einsum("rjp,rjp->rj", slopes, slopes)
    # A number that the data barely see must not take wild steps.
    least = _LEAST_LOSS * xp.sum(misfit**2) / typical[:, None] ** 2
    curvature = xp.where(shared, curvature.mean(axis=1, keepdims=True) + least / len(misfit), curvature + least)
    lowest = np.array([[kind.least_in_fit] for kind in kinds], task.real)
    return Columns(slopes, moves[:, None] * inverse_root(curvature), shared, xp.maximum(table - lowest, 0))
