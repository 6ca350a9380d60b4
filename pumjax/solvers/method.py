"""What the loop asks of a method, and what methods share: the scan over steps, and the rule for a plateau."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Float

from pumjax._core.arrays import Tree, first_of, select, xp
from pumjax._core.control import same_types
from pumjax._core.shapes import Array, Count, Flag, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.problem.record import Problem
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Status


class Clock(NamedTuple):
    """How far a run has come, and when it ends."""

    done: Count
    limit: Count
    tol: Scalar
    may_stop: Flag
    """False if the method's own rules for stopping do not count."""

    def ending(self, residual: Scalar, own: Count, taken: Count = 1) -> Count:
        """Return the `Status` after so many more steps, given the one that the method's own rules ask for."""
        return first_of(
            (~xp.isfinite(residual), Status.NON_FINITE),
            (residual <= self.tol, Status.CONVERGED),
            ((own != Status.UNFINISHED) & self.may_stop, own),
            (self.done + taken >= self.limit, Status.OUT_OF_STEPS),
        )


class Steps(NamedTuple):
    """What one `Method.advance` has done."""

    residuals: Float[Array, " chunk"]
    """Entries from ``count`` on repeat the last one."""
    count: Count
    status: Count


class Method(abc.ABC):
    """An iteration. Subclasses are frozen dataclasses registered as pytrees, and states are pytrees.

    In a plain call all of these run on the host. They leave the physics to kernels, and branch with `when`.
    """

    chunk: ClassVar[int] = 10
    """The most steps in one `advance`."""

    @property
    @abc.abstractmethod
    def budget(self) -> int:
        """The default limit on steps."""

    def most_chunks(self, steps: int) -> int:
        """Return how often `advance` must be called for so many steps."""
        return -(-steps // self.chunk)

    def for_problem(self, problem: Problem) -> "Method":
        """Return the method made ready for a problem, or refuse one that it cannot solve."""
        return self

    def reversible(self) -> "Method":
        """Return a form of the method that has a reverse mode."""
        return self

    @abc.abstractmethod
    def init(self, task: Task, start: Estimate, warm: Flag) -> Any:
        """Return the first state. ``warm`` says that the start was given, and not drawn at random."""

    @abc.abstractmethod
    def advance(self, task: Task, state: Any, clock: Clock) -> tuple[Any, Steps]:
        """Take a chunk of steps, or fewer if the run ends."""

    @abc.abstractmethod
    def answer(self, task: Task, state: Any) -> Answer:
        """Return the estimate so far."""

    def finished(self, task: Task, x: Estimate) -> Estimate:
        """Of the estimates that give the same frames as the last answer, return the one to show."""
        return task.coupling.fix_ramp(task.coupling.fix_gauge(x, task.mask, task.object), task.mask, task.object)


def take_steps(
    step: Callable[[Tree], tuple[Tree, Scalar, Count]], state: Tree, clock: Clock, chunk: int
) -> tuple[Tree, Steps]:
    """In a kernel, scan over a chunk of steps. Each gives the next state, its relative residual and a `Status`."""

    def taken(state: Tree, _: Scalar, count: Count, status: Count) -> tuple[Tree, Scalar, Count, Count]:
        following, residual, own = step(state)
        return same_types(following, state), residual, count + 1, clock.ending(residual, own, count + 1)

    @jax.checkpoint
    def if_running(carry: Any, _: None) -> tuple[Any, Scalar]:
        carry = lax.cond(carry[-1] == Status.UNFINISHED, taken, lambda *same: same, *carry)
        return carry, carry[1]

    first = state, np.zeros((), clock.tol.dtype), np.int32(0), np.int32(Status.UNFINISHED)
    (state, _, count, status), residuals = lax.scan(if_running, first, length=chunk)
    return state, Steps(residuals, count, status)


def one_step(residual: Scalar, own: Count, clock: Clock) -> Steps:
    """Return the `Steps` of a method that takes them one by one."""
    return Steps(xp.reshape(residual, 1), np.int32(1), clock.ending(residual, own))


def is_exact(residual: Scalar, epsilons: float) -> Flag:
    """Tell whether a residual has reached the limit of precision."""
    return residual < epsilons * np.finfo(residual.dtype).eps


class Plateau(NamedTuple):
    """How long a falling figure has gone without a real gain."""

    reference: Scalar
    """The figure at the last one."""
    steps: Count

    @classmethod
    def fresh(cls, real: np.dtype) -> "Plateau":
        """Return the plateau before any figure."""
        return cls(real.type(np.inf), np.int32(0))

    def after(self, figure: Scalar, gain: float, elapsed: int = 1) -> "Plateau":
        """Take in a new figure. It is a real gain if it lies below the share ``gain`` of the reference."""
        return select(
            figure < gain * self.reference, Plateau(figure, np.int32(0)), Plateau(self.reference, self.steps + elapsed)
        )
