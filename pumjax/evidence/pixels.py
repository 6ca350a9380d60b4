"""Flat pixels or point samples: where the caller has not said which the mask has, the data choose."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from pumjax._core.arrays import concrete, on_host
from pumjax.evidence.result import Result, Verdict
from pumjax.model.couplings.coupling import Estimate
from pumjax.problem.iterates import stack_mask
from pumjax.problem.memory import has_room
from pumjax.problem.record import Problem
from pumjax.problem.task import Task
from pumjax.solvers.fit import Status
from pumjax.solvers.plan import leaves_more_than_noise
from pumjax.solvers.watch import Watch

_CLEAR_GAIN = 0.9  # Of the residual. Where both models fit alike, the cheaper one stays.

OnOneModel = Callable[[Problem, Estimate | None, Watch], tuple[Result, Task]]
"""Fits a problem from a start. Beside the result it returns the task, on the instrument that was found."""


def with_pixels_chosen(fit: OnOneModel, problem: Problem, start: Estimate | None, watch: Watch) -> Result:
    """Fit point samples. If they leave more than noise, fit flat pixels too, and return the better result."""
    points, task = fit(problem, start, watch)
    has_pixels = problem.designed and not (problem.uniform_masks or problem.free_modulus)
    if problem.optics.pixelated is not None or not has_pixels or watch.stopped:
        return points
    x = task.from_caller(Estimate(points.object, stack_mask(problem.mask, points.mask)))
    if not (leaves_more_than_noise(task, x) and has_room(flat := on_host(_with_flat_pixels(problem)))):
        return points
    del task  # Its copies of the frames would lie beside those of the second fit.
    unsettled = dataclasses.replace(
        points, status=np.int32(Status.UNFINISHED), verdict=np.minimum(points.verdict, np.int32(Verdict.DOUBTFUL))
    )

    def better(pixels: Result) -> Result:
        if pixels.residual < _CLEAR_GAIN * points.residual:
            return pixels
        return unsettled if pixels.status == Status.UNFINISHED else points

    return better(fit(flat, start, watch.counting(points.iterations, own_steps=True, kept=better))[0])


def _with_flat_pixels(problem: Problem) -> Problem:
    optics = dataclasses.replace(problem.optics, pixelated=True)  # type: ignore[type-var]
    optics = optics.with_lines_for(problem.wave_shape, problem.pattern_shape)
    optics = optics.for_many_patterns() if getattr(optics, "_paraxial", False) else optics
    return dataclasses.replace(problem, optics=optics).with_instrument(problem.instrument)


def continued(problem: Problem, start: Any) -> Problem:
    """Return the problem with flat pixels, if it left them open and its start is a result that has them."""
    has_them = isinstance(start, Result) and start.optics is not None and start.optics.pixelated
    return (
        _with_flat_pixels(problem) if has_them and problem.optics.pixelated is None and concrete(problem) else problem
    )


def on_bench_of(problem: Problem, result: Result) -> Problem:
    """Return a problem with the pixels and the instrument that its result has found."""
    problem = continued(problem, result)
    return problem if result.instrument is None else problem.with_instrument(result.instrument)
