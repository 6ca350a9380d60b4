"""The one loop. It advances a method until that stops, reaches the residual ``tol``, or has used its steps."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from pumjax._core.arrays import AnyArray, concrete, with_slice, xp
from pumjax._core.control import repeat, repeat_while, when
from pumjax._core.shapes import Array, Count, Flag
from pumjax.solvers.fit import Status
from pumjax.solvers.method import Clock, Method

_REPORT_SECONDS = 0.25  # A callback hears of the steps about this often.


class Limits(NamedTuple):
    """When a run ends, besides by its method's own rules."""

    steps: int
    tol: AnyArray = 0.0
    fixed: bool = False
    """Take exactly that many steps, in a form that has a reverse mode."""
    fewer: Count | None = None
    """Takes the place of ``steps``, and may be traced."""


class Run(NamedTuple):
    """One start's progress."""

    state: Any
    steps: Count
    status: Count
    history: Float[Array, " step"]


class Watch:
    """Passes progress to a caller's callback, and remembers its request to stop."""

    def __init__(
        self, callback: Callable[[int, float], bool | None] | None = None, pause: float = _REPORT_SECONDS
    ) -> None:
        self.callback, self.pause, self.stopped, self._next_report = callback, pause, False, 0.0

    def report(self, count: Any, residual: Any) -> None:
        """Call the callback, if there is one."""
        if self.callback is not None and not self.stopped:
            self.stopped = self.callback(int(count), float(residual)) is True
            self._next_report = time.perf_counter() + self.pause

    @property
    def is_due(self) -> bool:
        """Whether the callback has waited long enough for news of the steps."""
        return self.callback is not None and time.perf_counter() >= self._next_report

    def counting(self, count: Any, own_steps: bool = False) -> "Watch":
        """Return the watch of an inner run. It reports this count, and with ``own_steps`` adds that run's to it."""

        def callback(steps: int, residual: float) -> bool:
            self.report(count + steps * own_steps, residual)
            return self.stopped

        inner = Watch(self.callback and callback, self.pause)
        inner.stopped = self.stopped
        return inner


def run_to_end(method: Method, task: Any, states: list[Any], limits: Limits, watch: Watch) -> list[Run]:
    """Advance each start until it ends. On the host they take turns, until the watch's callback asks to stop."""
    tol, limit = xp.asarray(limits.tol, task.real), np.int32(limits.steps) if limits.fewer is None else limits.fewer

    def advance(run: Run) -> Run:
        state, steps = method.advance(task, run.state, Clock(run.steps, limit, tol, np.bool_(not limits.fixed)))
        return Run(state, run.steps + steps.count, steps.status, with_slice(run.history, steps.residuals, run.steps))

    history = np.zeros(limits.steps + method.chunk, task.real)
    runs = [Run(state, np.int32(0), np.int32(Status.UNFINISHED), history) for state in states]
    if not concrete(states, limit):
        chunks = method.most_chunks(limits.steps)
        return [
            _reversibly(advance, run, chunks) if limits.fixed else repeat_while(_going, advance, run) for run in runs
        ]
    while not watch.stopped and any(map(_going, runs)):
        runs = [advance(run) if _going(run) else run for run in runs]
        if watch.is_due or not any(map(_going, runs)):
            watch.report(max(run.steps for run in runs), np.min([run.history[run.steps - 1] for run in runs]))
    return runs


def _going(run: Run) -> Flag:
    return run.status == Status.UNFINISHED


def _reversibly(advance: Callable[[Run], Run], run: Run, chunks: int) -> Run:
    """Two nested, checkpointed scans over the chunks let a gradient store only about twice the root of their number."""
    inner = math.isqrt(chunks - 1) + 1
    chunk = jax.checkpoint(lambda run: when(_going(run), lambda: advance(run), run))
    return repeat(-(-chunks // inner), jax.checkpoint(lambda run: repeat(inner, chunk, run)), run)
