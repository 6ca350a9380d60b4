"""The one loop. It advances a method until that stops, reaches the residual ``tol``, or has used its steps."""

import math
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
from pumjax.solvers.watch import Watch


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


def run_to_end(method: Method, task: Any, states: list[Any], limits: Limits, watch: Watch) -> list[Run]:
    """Advance each start until it ends. On the host they take turns, and the watch is offered their runs."""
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
        if any(map(_going, runs)):
            watch.offer(runs.copy)
    return runs


def _going(run: Run) -> Flag:
    return run.status == Status.UNFINISHED


def _reversibly(advance: Callable[[Run], Run], run: Run, chunks: int) -> Run:
    """Two nested, checkpointed scans over the chunks let a gradient store only about twice the root of their number."""
    inner = math.isqrt(chunks - 1) + 1
    chunk = jax.checkpoint(lambda run: when(_going(run), lambda: advance(run), run))
    return repeat(-(-chunks // inner), jax.checkpoint(lambda run: repeat(inner, chunk, run)), run)
