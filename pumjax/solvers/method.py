"""What the loop asks of a method, and what it gives one."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pumjax.arithmetic import abs2, norm, ratio, root, scale
from pumjax.constraints import PhaseOnly
from pumjax.metrics import data_norm
from pumjax.problem import Problem
from pumjax.projectors import project_object, targets
from pumjax.solvers.evidence import Standards, standards
from pumjax.solvers.result import Status
from pumjax.waves import inverse_light


class Task(NamedTuple):
    """A problem with the tables that no step changes."""

    problem: Problem
    target: Array
    """The rolled magnitudes, −1 where unmeasured."""
    norm: Array
    """``‖Y‖``."""
    weight: Array
    """`inverse_light`."""
    standards: Standards


def prepare(problem: Problem) -> Task:
    """Compute the tables."""
    target, weight = targets(problem), inverse_light(problem)
    return Task(problem, target, data_norm(target), weight, standards(lax.stop_gradient(problem), weight > 0))


class Method(abc.ABC):
    """An iteration. Subclasses are frozen dataclasses registered as pytrees, and states are pytrees."""

    @property
    @abc.abstractmethod
    def budget(self) -> int:
        """The default limit on steps."""

    @property
    def chunk(self) -> int:
        """The number of steps in one scan, after which the loop calls `review`."""
        return 10

    def reversible(self) -> "Method":
        """Return the form of this method that has a reverse mode."""
        return self

    @abc.abstractmethod
    def init(self, task: Task, f: Array, mask: Array, warm: bool) -> Any:
        """Return the first state. ``warm`` says that the caller gave ``f``, which is otherwise random."""

    @abc.abstractmethod
    def step(self, task: Task, state: Any) -> tuple[Any, Array, Array]:
        """Return the next state, the relative residual of its estimate, and a `Status`."""

    def review(self, task: Task, state: Any, done: Array, limit: int) -> tuple[Any, Array]:
        """Do what is needed only once a chunk, after ``done`` of at most ``limit`` steps."""
        return state, ending()

    @abc.abstractmethod
    def estimate(self, task: Task, state: Any) -> tuple[Array, Array]:
        """Return an allowed object and mask stack."""

    def repeated(self, state: Any) -> Array:
        """Tell whether the method reached its estimate twice, from independent starts."""
        return jnp.bool_(False)


def ending(*rules: tuple[Array, Array | Status]) -> Array:
    """Return the status of the first rule that holds, or `Status.UNFINISHED`."""
    status = jnp.int32(Status.UNFINISHED)
    for holds, value in reversed(rules):
        status = jnp.where(holds, jnp.int32(value), status)
    return status


def random_start(task: Task, key: Array) -> Array:
    """Return an allowed random object that leans along the constraint's axis and carries the data's energy."""
    problem = task.problem
    axis = problem.constraint.axis
    real, imaginary = jax.random.uniform(key, (2, *problem.object_shape), task.norm.dtype, -1, 1)
    f = project_object(problem, lax.complex(real, imaginary) * (0.6 if axis else 1) + axis)
    if isinstance(problem.constraint, PhaseOnly):
        return f
    f = jnp.where(task.weight > 0, f, 0)
    return scale(f, ratio(task.norm, norm(root(jnp.sum(abs2(problem.mask), axis=0) * abs2(f)))))
