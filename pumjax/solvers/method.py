"""What the loop asks of a method."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from pumjax._core.shapes import Count, Flag, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.problem.record import Problem
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Status


class Clock(NamedTuple):
    """How far a run has come."""

    done: Count
    limit: Count


class Method(abc.ABC):
    """An iteration. Subclasses are frozen dataclasses registered as pytrees, and states are pytrees.

    The loop compiles `settings`, `step` and `review` into one program. It calls `init` and `between_stages` as they
    are, so those do their work in `program`s of their own, and branch with `when`.
    """

    @property
    @abc.abstractmethod
    def budget(self) -> int:
        """The default limit on steps."""

    @property
    def chunk(self) -> int:
        """The number of steps in one scan."""
        return 10

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Refuse a problem that this method cannot solve."""

    def variant(self, reversible: bool) -> "Method":
        """Return the method that does the work. If it must be ``reversible``, that has a reverse mode."""
        return self

    @abc.abstractmethod
    def init(self, task: Task, start: Estimate, warm: Flag) -> Any:
        """Return the first state. ``warm`` says that the caller gave the start, which is otherwise random."""

    def settings(self, task: Task, state: Any, clock: Clock) -> Any:
        """Return what all steps of the next chunk share."""
        return None

    @abc.abstractmethod
    def step(self, task: Task, state: Any, settings: Any) -> tuple[Any, Scalar, Count]:
        """Return the next state, the relative residual of its estimate, and a `Status`."""

    def review(self, task: Task, state: Any, clock: Clock) -> tuple[Any, Count]:
        """Look back on a chunk. Returns the state and a `Status`."""
        return state, ending()

    def stage_is_over(self, state: Any) -> ArrayLike:
        """Tell whether the last review left work for `between_stages`."""
        return np.False_

    def between_stages(self, task: Task, state: Any, clock: Clock) -> Any:
        """Do the rare work that is due. A run that never needs some of it never compiles that."""
        return state

    @abc.abstractmethod
    def answer(self, task: Task, state: Any) -> Answer:
        """Return the estimate so far."""

    def finished(self, task: Task, x: Estimate) -> Estimate:
        """Of the estimates that give the same frames as the last answer, return the one to show."""
        return task.coupling.fix_ramp(task.coupling.fix_gauge(x, task.mask, task.object), task.mask, task.object)


def ending(*rules: tuple[ArrayLike, ArrayLike]) -> Count:
    """Return the `Status` of the first rule that holds, or `Status.UNFINISHED`."""
    status = jnp.int32(Status.UNFINISHED)
    for holds, value in reversed(rules):
        status = jnp.where(holds, jnp.int32(value), status)
    return status
