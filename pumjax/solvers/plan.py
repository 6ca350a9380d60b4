"""The default method: on a scan a quick first fit, and a descent or the search only for what that leaves."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from pumjax._core.arithmetic import select
from pumjax._core.programs import on_host, program, when
from pumjax._core.shapes import Flag
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.misfit import whiteness
from pumjax.problem.task import Task
from pumjax.solvers.fit import Fit, Status
from pumjax.solvers.fitting import Limits, Start, fit
from pumjax.solvers.frame_numbers import StageNumbers
from pumjax.solvers.loop import Watch
from pumjax.solvers.method import Method
from pumjax.solvers.passes import Batches
from pumjax.solvers.passes_tuning import TUNING
from pumjax.solvers.search.diffuser import FlatStart
from pumjax.solvers.search.final_fit import is_tuned


def first_method(task: Task, numbers: StageNumbers) -> Method | None:
    """Return the method that goes before the search, if one suits this task. It fits these numbers too."""
    if task.has_moving_diffuser:
        return FlatStart(numbers)
    many = task.coupling.mask_count == 1 and task.coupling.frames_per_object >= TUNING.many_frames
    return Batches(numbers) if (many or task.has_unknown_beam) and not task.model.detector.mixes_frames else None


def fit_by_default(
    search: Method, task: Task, key: PRNGKeyArray, start: Start | None, limits: Limits, starts: int, watch: Watch
) -> Fit:
    """Like `fit`, but the `first_method` goes first."""
    if (method := first_method(task, {})) is None:
        return fit(search, task, key, start, limits, starts, watch)
    first = fit(method, task, key, start, limits, watch=watch)
    # It has fitted no numbers. Under jit it must have the form of the search's fit, which may replace it.
    first = first._replace(answer=first.answer._replace(numbers=None))

    def searched() -> Fit:
        return fit(search, task, key, Start(first.answer.estimate), limits, starts, watch)

    if starts > 1 or is_tuned(task):  # Only the search's final fit finds a prior's weight, a soft law or the noise.
        return searched()
    if task.has_unknown_beam and task.readings.size <= TUNING.descent_pixels:
        first = when(_is_open(first, limits), functools.partial(_descended, task, key, first, limits, watch), first)
    stalled = when(_is_open(first, limits), lambda: _leaves_more_than_noise(task, first.answer.estimate), np.False_)
    return when(stalled, searched, first)


def _is_open(found: Fit, limits: Limits) -> Flag:
    """Tell whether a fit came to rest before it reached either limit."""
    status, steps, history = on_host((found.status, found.steps, found.history))
    return (status == np.int32(Status.CONVERGED)) & (steps < limits.steps) & (history[-1] > limits.tol)


def _descended(task: Task, key: PRNGKeyArray, first: Fit, limits: Limits, watch: Watch) -> Fit:
    """Let a descent finish the passes. Under an unknown beam they stop short of the best fit."""
    from pumjax.solvers.linear.descent import Descent  # It imports optax, which most runs do not need.

    left = (np.int32(limits.steps) - on_host(first.steps)).clip(max=np.int32(TUNING.descent_steps))
    start = Start(first.answer.estimate)
    return _in_turn(first, fit(Descent(), task, key, start, limits._replace(fewer=left), watch=watch))


@program
def _in_turn(first: Fit, second: Fit) -> Fit:
    """Return the second fit's estimate, with the steps of both."""
    index = jnp.arange(len(first.history))
    history = jnp.where(index < first.steps, first.history, second.history[index - first.steps])
    steps = first.steps + second.steps
    was_cut = (second.status == Status.UNFINISHED) | (steps >= len(history))
    answer = first.answer._replace(estimate=second.answer.estimate)
    both = Fit(answer, steps, jnp.where(was_cut, second.status, first.status), history)
    return select(second.status == Status.NON_FINITE, first, both)


@program
def _leaves_more_than_noise(task: Task, x: Estimate) -> Flag:
    field = task.data.field(x)
    white = whiteness(task.bench, task.model.propagator.restore(task.data.misfit(field)))
    residual = task.residual(task.data, field)
    is_noise = (residual < TUNING.stall_residual) & (white > TUNING.noise_whiteness)
    return ~is_noise & (residual > TUNING.close_residual)
