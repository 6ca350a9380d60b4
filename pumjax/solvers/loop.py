"""The one loop: scans of steps, inside a loop that ends when the method does."""

import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from pumjax._core.checks import concrete
from pumjax._core.programs import anywhere, on_host, program, repeat_while, static_program, when
from pumjax._core.shapes import Count, Flag, Scalar
from pumjax.problem.task import Task
from pumjax.solvers.fit import Status
from pumjax.solvers.method import Clock, Method, ending

_REPORT_SECONDS, _LONGEST_STRIDE = 0.25, 1000  # A callback is called about this often, or after this many steps.


class Run(NamedTuple):
    """One start's progress. Several starts add a leading axis."""

    state: Any
    steps: Count
    status: Count
    stage_is_over: Flag
    history: Float[Array, " step"]


class Watch:
    """Passes progress to a caller's callback, and remembers its request to stop."""

    def __init__(self, callback: Callable[[int, float], bool | None] | None = None) -> None:
        self.callback, self.stopped = callback, False

    def report(self, count: ArrayLike, residual: ArrayLike) -> None:
        """Call the callback, if there is one."""
        if self.callback is not None and not self.stopped:
            self.stopped = self.callback(np.asarray(count).item(), np.asarray(residual).item()) is True

    def counting(self, count: Any) -> "Watch":
        """Return the watch of an inner solve, which reports this count and not its own steps."""

        def callback(_: int, residual: float) -> bool:
            self.report(count, residual)
            return self.stopped

        inner = Watch(self.callback and callback)
        inner.stopped = self.stopped
        return inner


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Loop:
    """Drives a method until it stops, reaches the residual ``tol``, or has taken ``limit`` steps."""

    method: Method
    task: Task
    tol: Scalar
    limit: Count

    def advance(self, until: Count, run: Run) -> Run:
        """Go on until the run ends, or has taken at least ``until`` steps."""

        def stage(run: Run) -> Run:
            run = self._chunks(until, run)
            return when(run.stage_is_over, lambda: self._between_stages(run), run)

        return repeat_while(lambda run: _going(*on_host((run.status, run.steps, until))), stage, run)

    @program
    def _chunks(self, until: Count, run: Run) -> Run:
        """Take whole chunks until a stage is over."""

        def going(run: Run) -> Flag:
            return _going(run.status, run.steps, until) & ~anywhere(run.stage_is_over)

        def chunk(run: Run) -> Run:
            after, residuals = self._chunk(run, True)
            return after._replace(history=lax.dynamic_update_slice(run.history, residuals, (run.steps,)))

        return lax.while_loop(going, chunk, run)

    def advance_reversibly(self, run: Run) -> Run:
        """Take as many steps as the history holds, whatever the method's own stopping rules say.

        Two nested, checkpointed scans over the chunks let a gradient store only about twice the root of their number.
        """
        count = len(run.history) // self.method.chunk
        inner = math.isqrt(count - 1) + 1

        @jax.checkpoint
        def chunk(run: Run, _: None) -> tuple[Run, Array]:
            run, residuals = self._chunk(run, False)
            return when(run.stage_is_over, lambda: self._between_stages(run), run), residuals

        block = jax.checkpoint(lambda run, _: lax.scan(chunk, run, length=inner))
        after, residuals = lax.scan(block, run._replace(history=run.history[:0]), length=-(-count // inner))
        return after._replace(history=residuals.ravel())

    def _chunk(self, run: Run, may_stop: bool) -> tuple[Run, Float[Array, " step"]]:
        method, task = self.method, self.task
        settings = method.settings(task, run.state, Clock(run.steps, self.limit))

        def step(run: Run) -> tuple[Run, Scalar]:
            state, residual, status = method.step(task, run.state, settings)
            status = ending(
                (~jnp.isfinite(residual), Status.NON_FINITE),
                (residual <= self.tol, Status.CONVERGED),
                ((status != Status.UNFINISHED) & may_stop, status),
                (run.steps + 1 >= self.limit, Status.OUT_OF_STEPS),
            )
            return run._replace(state=state, steps=run.steps + 1, status=status), residual

        def step_if_running(run: Run, _: None) -> tuple[Run, Scalar]:
            return lax.cond(run.status == Status.UNFINISHED, step, lambda run: (run, jnp.zeros_like(task.norm)), run)

        def review(run: Run) -> Run:
            state, status = method.review(task, run.state, Clock(run.steps, self.limit))
            status = status if may_stop else run.status
            over = method.stage_is_over(state) & (status == Status.UNFINISHED)
            return run._replace(state=state, status=status, stage_is_over=over)

        body = step_if_running if may_stop else jax.checkpoint(step_if_running)
        run, residuals = lax.scan(body, run, length=method.chunk)
        return lax.cond(run.status == Status.UNFINISHED, review, lambda run: run, run), residuals

    def _between_stages(self, run: Run) -> Run:
        state = self.method.between_stages(self.task, run.state, Clock(run.steps, self.limit))
        return run._replace(state=state, stage_is_over=np.False_)


def _going(status: Count, steps: Count, until: Count) -> Flag:
    return (status == np.int32(Status.UNFINISHED)) & (steps < until)


def new_run(state: Any, most_steps: int, loop: Loop, starts: int = 1) -> Run:
    """Return a run that has taken no step, with room for the history of so many."""
    lanes, chunk = (starts,) * (starts > 1), loop.method.chunk
    history = np.zeros((*lanes, -(-most_steps // chunk) * chunk), loop.task.norm.dtype)
    zero = np.zeros(lanes, np.int32)
    return Run(state, zero, zero + np.int32(Status.UNFINISHED), np.zeros(lanes, bool), history)  # type: ignore[arg-type]


def each_start(function: Callable[..., Any], starts: int, shared: tuple[Any, ...], own: Any) -> Any:
    """Call a driver for one start on the host, or else as one program, with several starts under ``vmap``."""
    if starts == 1 and concrete(shared, own):
        return function(*shared, own)
    return compiled_for_starts(function, starts, shared, own)


@static_program(0, 1)
def compiled_for_starts(function: Callable[..., Any], starts: int, shared: tuple[Any, ...], own: Any) -> Any:
    """Like `each_start`, but always as one program."""
    one = functools.partial(function, *shared)
    return jax.vmap(one)(own) if starts > 1 else one(own)


def run_to_end(loop: Loop, run: Run, watch: Watch | None = None) -> Run:
    """Advance all starts until they end, or until the watch's callback asks to stop."""
    starts = np.size(run.steps)
    if watch is None or watch.callback is None:
        return each_start(Loop.advance, starts, (loop, loop.limit), run)
    done, stride = 0, 1
    while not watch.stopped and (np.asarray(run.status) == Status.UNFINISHED).any():
        began = time.perf_counter()
        run = each_start(Loop.advance, starts, (loop, np.int32(done + stride)), run)
        steps = np.array(run.steps, ndmin=1)
        pace = (steps.max() - done) / (time.perf_counter() - began)
        done, stride = int(steps.max()), int(np.clip(pace * _REPORT_SECONDS, 1, _LONGEST_STRIDE))
        watch.report(done, np.array(run.history, ndmin=2)[np.arange(starts), steps - 1].min())
    return run
