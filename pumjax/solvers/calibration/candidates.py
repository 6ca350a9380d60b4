"""The moves of a calibration, and how their outcomes are compared."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from pumjax._core.arithmetic import norm, ratio, select
from pumjax._core.programs import on_host, program
from pumjax._core.shapes import Pixels, Readings, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.problem.task import Task
from pumjax.solvers.calibration import inference
from pumjax.solvers.calibration.explaining import explain_errors
from pumjax.solvers.calibration.tuning import TUNING
from pumjax.solvers.fitting import Limits, run_from
from pumjax.solvers.linear import model as objective
from pumjax.solvers.linear.descent import Descent, best_point, round_from
from pumjax.solvers.linear.model import Numbers, Point
from pumjax.solvers.linear.scales import found_spread, scales_at
from pumjax.solvers.loop import Watch
from pumjax.solvers.search.schedule import FixedSchedule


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


class Candidate(NamedTuple):
    """A point with its scores."""

    point: Point
    scores: Scores


def better(first: Candidate, second: Candidate) -> Candidate:
    """Return the one that costs less. NaN loses if it is second."""
    return select(second.scores.cost < first.scores.cost, second, first)


class Calibration(NamedTuple):
    """What stays the same through the rounds."""

    task: Task
    """On the given instrument, without the withheld pixels."""
    whole: Task
    """The same with all pixels."""
    withheld: Pixels
    given: Numbers
    fitted: Numbers
    """1 for each number that may move."""

    def scored(self, point: Point) -> Candidate:
        """Return a point with its scores."""
        actual, x = objective.realise(self.whole, point)
        return Candidate(
            point, on_host(_scores(actual, self.withheld, x, program(objective.weighted_misfit)(actual, x)))
        )

    def searched(self, point: Point) -> Point:
        """Search for object and masks with the numbers held still. That may end anywhere."""
        (actual, x), method = objective.realise(self.task, point), FixedSchedule(TUNING.search)
        run = run_from(method, actual, method.init(actual, x, np.True_), Limits(method.budget))
        return objective.point_of(actual, run.state.last.estimate, point.numbers)

    def descended(
        self, point: Point, active: Numbers, steps: int | None = None, watch: Watch | None = None
    ) -> Candidate:
        """Descend on the object, the masks and the active numbers, by default for one round."""
        state = round_from(self.task, point, active)
        if self.task.mask.phase.learns and not self.task.mask.free_modulus:
            state = round_from(self.task, explain_errors(self.task, point, state.number_steps), active)
        run = run_from(Descent(), self.task, state, Limits(steps or state.scales.round_steps), watch=watch)
        return self.scored(best_point(self.task, run.state))

    def inferred(self, point: Point, active: Numbers) -> inference.Inference:
        """Return those of the active numbers that the data support."""
        actual, x = objective.realise(self.task, point)
        scales = scales_at(actual, x, program(objective.weighted_misfit)(actual, x))
        whole, slopes = objective.realise(self.whole, point)[0], objective.derivatives(self.whole, point, 1)
        return on_host(inference.infer(whole, self.withheld, point, scales, slopes, self.given, active))


@program
def _scores(task: Task, withheld: Pixels, x: Estimate, misfit: Readings) -> Scores:
    withheld, y = task.model.propagator.arrange(withheld), jnp.maximum(task.data.target, 0)

    def relative(misfit: Readings, pixels: Pixels) -> Scalar:
        return ratio(norm(jnp.where(pixels, misfit, 0)), norm(jnp.where(pixels, y, 0)))

    residual, free = relative(misfit, ~withheld), relative(misfit, withheld)
    plain = relative(task.data.misfit_of(x), ~withheld) if task.noise.has_floor else residual
    if not task.mask.phase.learns or task.mask.free_modulus:
        return Scores(residual, free, jnp.ones_like(residual), plain)
    share = jnp.sum(task.mask.phase.unbounded, dtype=y.dtype) * x.mask[0].size / y.size
    marked = ratio(task.coupling.imprint(task.bench.design, x.object), TUNING.error_per_residual * residual)
    return Scores(residual, free, found_spread(task, x) ** share * jnp.hypot(1, marked), plain)
