"""What the loop asks of a method, and what it gives one."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pumjax.arithmetic import norm, ratio, scale
from pumjax.evidence.result import Status
from pumjax.evidence.verdict import Limits, limits_of
from pumjax.problem import Problem
from pumjax.projections.data import Data, data_of
from pumjax.projections.joint import inverse_light
from pumjax.projections.paper import project_object

_AXIS_SCATTER = 0.6  # Of a random start around its constraint's axis. Less makes starts alike, more loses the axis.
_IMAGE_SCATTER = 0.01  # The same around a flat object. What a hologram barely measures keeps its starting value.


class Task(NamedTuple):
    """A problem with the tables that no step changes."""

    problem: Problem
    data: Data
    norm: Array
    """``‖Y‖``."""
    weight: Array
    """`inverse_light`."""
    unit_variance: Array
    """The variance in the object that unit variance in each exit wave gives, where the light is typical."""
    limits: Limits


def prepare(problem: Problem) -> Task:
    """Compute the tables."""
    data, weight = data_of(problem), inverse_light(problem)
    unit_variance = jnp.sum(weight > 0, dtype=weight.dtype) / jnp.sum(ratio(jnp.ones_like(weight), weight))
    return Task(problem, data, data.norm, weight, unit_variance, limits_of(lax.stop_gradient(problem), weight > 0))


class Findings(NamedTuple):
    """What a method tells the verdict and the result."""

    repeated: Array | bool = False
    """Whether it reached its estimate twice, from independent starts."""
    prior_weight: Array | None = None
    floor: Array | None = None
    """See `Counts`."""
    unregularised: tuple[Array, Array] | None = None
    """The object and masks before a prior was applied."""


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

    def check(self, problem: Problem) -> None:
        """Refuse a problem that this method cannot solve."""
        if problem.prior is not None:
            raise ValueError(f"{type(self).__name__} cannot use a prior. Use the default method, or leave prior out.")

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

    def is_due(self, state: Any) -> Array | bool:
        """Tell whether the last review left work for `attend`."""
        return False

    def attend(self, task: Task, state: Any, done: Array, limit: int) -> Any:
        """Do the rare work on large arrays that is due, if any."""
        return state

    @abc.abstractmethod
    def estimate(self, task: Task, state: Any) -> tuple[Array, Array]:
        """Return an allowed object and mask stack."""

    def findings(self, state: Any) -> Findings:
        """Return what the method found besides its estimate."""
        return Findings()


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
    parts = 1 if axis == 1 and problem.constraint.rays else 2  # Random numbers are slow, and a real object needs half.
    noise = jax.random.uniform(key, (parts, *problem.object_shape), task.norm.dtype, -1, 1)
    flat = problem.optics.images or problem.free_modulus
    scatter = _IMAGE_SCATTER if flat else _AXIS_SCATTER if axis else 1
    f = project_object(problem, lax.complex(noise[0], noise[-1]) * scatter + (axis or int(flat)))
    if problem.constraint.fixes_modulus:
        return f
    f = jnp.where(task.weight > 0, f, 0)
    return scale(f, energy_scale(task, f))


def energy_scale(task: Task, f: Array) -> Array:
    """Return the factor that gives an object the data's energy."""
    waves, propagator = task.data.waves(task.problem.mask, f), task.data.propagator
    return ratio(task.norm, norm(waves if propagator.unitary else propagator.forward(waves)))
