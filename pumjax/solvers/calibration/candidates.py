"""The moves of a calibration, and how their outcomes are compared."""

import dataclasses
from typing import NamedTuple

import numpy as np

from pumjax._core.arithmetic import norm, ratio
from pumjax._core.arrays import on_host, select, xp
from pumjax._core.shapes import Flag, Readings, Scalar
from pumjax.model.defects import Numbers
from pumjax.problem.task import Task
from pumjax.solvers.calibration.explaining import explain_errors
from pumjax.solvers.calibration.inference import Inference, infer
from pumjax.solvers.calibration.tuning import TUNING
from pumjax.solvers.linear.descent import Descent, best_point, round_from
from pumjax.solvers.linear.model import Point, point_of, realise
from pumjax.solvers.linear.scales import found_spread
from pumjax.solvers.loop import Limits, Run, run_to_end
from pumjax.solvers.search.schedule import FixedSchedule
from pumjax.solvers.watch import Watch


class Scores(NamedTuple):
    """How well a point fits."""

    residual: Scalar
    free_residual: Scalar
    """Over the withheld pixels."""
    penalty: Scalar
    """A factor on both when points are compared.

    Errors without a bound are likelier the smaller they are, and the less of the mask they leave in the object.
    """
    plain_residual: Scalar
    """As a result states it: in magnitudes, whatever the read noise."""

    @property
    def cost(self) -> Scalar:
        return self.residual * self.penalty

    @property
    def free_cost(self) -> Scalar:
        return self.free_residual * self.penalty


class Trial(NamedTuple):
    """A point with its scores."""

    point: Point
    scores: Scores


def better(first: Trial, second: Trial) -> Trial:
    """Return the one that costs less. NaN loses if it is second."""
    return select(second.scores.cost < first.scores.cost, second, first)


class Calibration(NamedTuple):
    """What stays the same through the rounds."""

    task: Task
    """On the given instrument, without the withheld pixels."""
    whole: Task
    """The same with all pixels."""
    given: Numbers
    fitted: dict[str, Flag]
    """Whether each number may move."""
    searches: bool
    """Whether wrong basins lie between a first fit and the answer."""

    def scored(self, point: Point) -> Trial:
        """Return a point with its scores."""
        task, x = realise(self.task, point)
        reading = task.reading(x)
        whole = task.data._replace(target=self.all_pixels(task))
        misfit, y, fitted = task.noise.weighted(whole).misfit(reading), xp.maximum(whole.target, 0), task.data.measured
        residual, free = (ratio(norm(misfit * pixels), norm(y * pixels)) for pixels in (fitted, ~fitted))
        plain, penalty = norm(task.data.misfit(reading)) / task.norm, task.real.type(1)
        if task.mask.phase.learns and not task.mask.free_modulus:
            share = xp.sum(task.mask.phase.unbounded, dtype=y.dtype) * x.mask[0].size / y.size
            marked = ratio(task.coupling.imprint(task.bench.design, x.object), TUNING.error_per_residual * residual)
            penalty = found_spread(task, x) ** share * xp.hypot(1, marked)
        return Trial(point, Scores(residual, free, penalty, plain))

    def all_pixels(self, task: Task) -> Readings:
        """Return the magnitudes of all measured pixels, in the order of the task on other numbers."""
        return task.model.propagator.arrange(self.whole.readings)

    def searched(self, point: Point) -> Point:
        """Search for object and masks with the numbers held still. That may end anywhere."""
        (task, x), method = realise(self.task, point), FixedSchedule(TUNING.search)
        (run,) = run_to_end(method, task, [method.init(task, x, np.True_)], Limits(method.budget), Watch())
        return point_of(task, on_host(run.state.last), point.numbers)

    def descended(self, point: Point, active: dict[str, Flag], watch: Watch | None = None) -> Trial:
        """Descend for one round on the object, the masks and the active numbers."""
        state = round_from(self.task, point, active)
        if self.task.mask.phase.learns and not self.task.mask.free_modulus and state.columns is not None:
            state = round_from(self.task, explain_errors(self.task, point, state.columns), active)

        def scored(runs: list[Run]) -> Trial:
            return self.scored(best_point(self.task, runs[0].state))

        limits = Limits(state.chart.scales.round_steps)
        return scored(run_to_end(Descent(), self.task, [state], limits, (watch or Watch()).keeping(scored)))

    def inferred(self, point: Point, active: dict[str, Flag], steps: int) -> Inference:
        """Return those of the active numbers that the data support."""
        task, x = realise(self.task, point)
        whole = dataclasses.replace(task, data=task.data._replace(target=self.all_pixels(task)), norm=self.whole.norm)
        return infer(whole, task.data.measured, x, point.numbers, self.given, active, steps)
