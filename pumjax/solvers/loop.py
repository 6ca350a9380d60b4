"""The one loop: scans of steps, inside a loop that ends when the method does."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from pumjax.arithmetic import anywhere
from pumjax.evidence.result import Status
from pumjax.solvers.method import Method, Task, ending


class Run(NamedTuple):
    """One start's progress."""

    state: Any
    steps: Array
    status: Array


class _Carry(NamedTuple):
    run: Run
    history: Array
    halt: Array


@dataclass(frozen=True)
class Loop:
    """Drives a method until it stops, reaches the residual ``tol``, or has taken ``limit`` steps."""

    method: Method
    task: Task
    tol: Array
    limit: int
    fixed: bool
    """Ignore the method's own stopping rules, and take a form that has a reverse mode."""

    def begin(self, state: Any) -> tuple[Run, Array]:
        """Return a run that has taken no step, and room for its history."""
        return Run(state, jnp.int32(0), ending()), jnp.zeros(self.limit + self.method.chunk, self.task.norm.dtype)

    def advance(self, run: Run, history: Array, until: ArrayLike, pause: ArrayLike) -> tuple[Run, Array]:
        """Run whole chunks until the run ends, has taken ``until`` steps, or can ``pause`` after rare work.

        Rare work stays out of the loop over chunks, where XLA would copy all that it might change.
        """
        if self.fixed:
            return self._checkpointed(run)

        def going(carry: _Carry) -> Array:
            return _running(carry.run) & (carry.run.steps < until) & ~carry.halt

        def chunk(carry: _Carry) -> _Carry:
            run, residuals = lax.scan(lambda run, _: self._step(run), carry.run, length=self.method.chunk)
            run, history = self._review(run), lax.dynamic_update_slice(carry.history, residuals, (carry.run.steps,))
            return _Carry(run, history, anywhere(_running(run) & self.method.is_due(run.state)))

        def stretch(carry: _Carry) -> _Carry:
            run, history, due = lax.while_loop(going, chunk, carry)
            return _Carry(self._attend(run), history, due & pause)

        return lax.while_loop(going, stretch, _Carry(run, history, jnp.bool_(False)))[:2]

    def _checkpointed(self, run: Run) -> tuple[Run, Array]:
        """Nest two checkpointed scans of about √limit turns, so that a gradient stores about 2√limit states."""
        inner = math.isqrt(self.limit - 1) + 1

        def tick(run: Run, index: Array) -> tuple[Run, Array]:
            run, residual = self._step(run)
            ends = (index + 1) % self.method.chunk == 0
            return lax.cond(ends, lambda: self._attend(self._review(run)), lambda: run), residual

        block = jax.checkpoint(functools.partial(lax.scan, jax.checkpoint(tick)))
        run, history = lax.scan(block, run, jnp.arange(-(-self.limit // inner) * inner).reshape(-1, inner))
        return run, history.ravel()

    def _step(self, run: Run) -> tuple[Run, Array]:
        def work(run: Run) -> tuple[Run, Array]:
            state, residual, status = self.method.step(self.task, run.state)
            status = ending(
                (~jnp.isfinite(residual), Status.NON_FINITE),
                (residual <= self.tol, Status.CONVERGED),
                ((status != Status.UNFINISHED) & (not self.fixed), status),
                (run.steps + 1 >= self.limit, Status.OUT_OF_STEPS),
            )
            return Run(state, run.steps + 1, status), residual

        return lax.cond(_running(run), work, lambda run: (run, jnp.zeros_like(self.task.norm)), run)

    def _review(self, run: Run) -> Run:
        def work(run: Run) -> Run:
            state, status = self.method.review(self.task, run.state, run.steps, self.limit)
            return Run(state, run.steps, run.status if self.fixed else status)

        return lax.cond(_running(run), work, lambda run: run, run)

    def _attend(self, run: Run) -> Run:
        return run._replace(state=self.method.attend(self.task, run.state, run.steps, self.limit))


def _running(run: Run) -> Array:
    return run.status == Status.UNFINISHED
