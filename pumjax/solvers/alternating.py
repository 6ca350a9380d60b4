"""The paper's methods, which alternate between object and mask."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pumjax import checks
from pumjax.arithmetic import anywhere, norm, ratio
from pumjax.constraints import Sector
from pumjax.farfield import crop, pad
from pumjax.metrics import residual_of
from pumjax.problem import Problem, stack_mask
from pumjax.projectors import (
    as_iterate,
    bound_mask,
    divide_out,
    fit_object,
    mask_edge,
    project_object,
    targets,
)
from pumjax.solvers.method import Method, Task, ending
from pumjax.solvers.result import Status

_RULES = (None, "clip", "reset")


@functools.partial(jax.jit, static_argnames="rule")
def aer_step(problem: Problem, f: Array, mask: Array, rule: str | None = None) -> tuple[Array, Array]:
    """Take one step of alternating error reduction: ``f' = P_o P_f f`` and ``μ' = Q_m Q_f' μ``.

    Returns an object of shape N and a mask. ``rule`` is "clip" or "reset". By default it is the paper's choice:
    clip for real objects and reset for complex ones.
    """
    f, stack = as_iterate(problem, f), stack_mask(problem, mask)
    f, stack = _aer(problem, targets(problem), mask_edge(problem), rule, f, stack)
    return f, stack.reshape(mask.shape)


@functools.partial(jax.jit, static_argnames="rule")
def drer_step(problem: Problem, f: Array, mask: Array, rule: str | None = None) -> tuple[Array, Array]:
    """Take one Douglas-Rachford step, ``f' = ½(I + R_o R_f) f``, and update the mask as `aer_step` does.

    Returns the raw iterate, of shape M, and a mask. `project_object` turns the iterate into an object.
    """
    f, stack = pad(as_iterate(problem, f), problem.pattern_shape), stack_mask(problem, mask)
    f, stack = _drer(problem, targets(problem), mask_edge(problem), rule, f, stack)
    return f, stack.reshape(mask.shape)


def _aer(problem: Problem, target: Array, edge: Array, rule: str | None, f: Array, mask: Array) -> tuple[Array, Array]:
    f = project_object(problem, fit_object(problem, target, f, mask, problem.object_shape))
    return f, _update_mask(problem, target, edge, rule, f, mask)


def _drer(problem: Problem, target: Array, edge: Array, rule: str | None, f: Array, mask: Array) -> tuple[Array, Array]:
    fitted = fit_object(problem, target, f, mask, problem.pattern_shape)
    f = f + project_object(problem, 2 * fitted - f) - fitted
    return f, _update_mask(problem, target, edge, rule, f, mask)


def _update_mask(problem: Problem, target: Array, edge: Array, rule: str | None, f: Array, mask: Array) -> Array:
    """Return ``Q_m Q_f μ``. Known masks cost no transform: one or two are skipped singly, and more together."""
    checks.choice("rule", rule, _RULES)
    rule = rule or ("clip" if problem.constraint.rays else "reset")

    def update(part: slice) -> Array:
        def refit() -> Array:
            return bound_mask(problem.mask[part], edge[part], divide_out(problem, target[part], f, mask[part]), rule)

        return lax.cond(anywhere(jnp.any(problem.delta[part] > 0)), refit, lambda: problem.mask[part])

    return jnp.concatenate([update(slice(0, 1)), update(slice(1, 2))]) if len(mask) == 2 else update(slice(None))


class _State(NamedTuple):
    f: Array
    mask: Array
    edge: Array
    residual: Array
    rises: Array
    """How many steps in a row have raised the residual."""
    age: Array
    """Steps taken in this stage."""
    polishing: Array
    """Whether DRER has handed over to AER."""


def _first_state(task: Task, f: Array, mask: Array) -> _State:
    zero = jnp.int32(0)
    return _State(f, mask, mask_edge(task.problem), jnp.full_like(task.norm, jnp.inf), zero, zero, jnp.bool_(False))


def _measure(task: Task, old: Array, f: Array, mask: Array) -> tuple[Array, Array]:
    """Return the relative residual and the relative change."""
    inside = project_object(task.problem, crop(f, task.problem.object_shape))
    return residual_of(task.problem, task.target, inside, mask) / task.norm, ratio(norm(f - old), norm(old))


def _at_rest(residual: Array) -> Array:
    """The paper's rule stops at any fixed point. One that leaves more than 3% of the data is a stall."""
    return ending((residual < 0.03, Status.CONVERGED), (jnp.bool_(True), Status.STALLED))


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class AER(Method):
    """Alternating error reduction, for up to 500 steps.

    Args:
        change: Stop when a step changes the object by less than this share.
        rule: The mask rule. See `aer_step`.
    """

    change: float = 5e-4
    rule: str | None = None

    def __post_init__(self) -> None:
        checks.between("change", self.change, 0, 1)
        checks.choice("rule", self.rule, _RULES)

    @property
    def budget(self) -> int:
        return 500

    def init(self, task: Task, f: Array, mask: Array, warm: bool) -> _State:
        return _first_state(task, f, mask)

    def step(self, task: Task, state: _State) -> tuple[_State, Array, Array]:
        f, mask = _aer(task.problem, task.target, state.edge, self.rule, state.f, state.mask)
        residual, change = _measure(task, state.f, f, mask)
        return state._replace(f=f, mask=mask), residual, ending((change < self.change, _at_rest(residual)))

    def estimate(self, task: Task, state: _State) -> tuple[Array, Array]:
        return state.f, state.mask


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class DRER(Method):
    """DRER and then AER, with the paper's rules for the object's class.

    Args:
        change: Hand over to AER when a step changes the iterate by less than this share.
        rises: Also hand over when the residual has risen this many times in a row. By default 5 for a sector,
            and otherwise 0, which means never.
        aer_change: Stop when an AER step changes the object by less than this share.
        stage_steps, steps_per_delta: Each stage ends after ``stage_steps + steps_per_delta·delta`` steps.
            The paper's studies use 200 and 1000.
        rule: The mask rule. See `aer_step`.
    """

    change: float = 1e-2
    rises: int | None = None
    aer_change: float = 5e-4
    stage_steps: int = 500
    steps_per_delta: int = 0
    rule: str | None = None

    def __post_init__(self) -> None:
        checks.between("change", self.change, 0, 1)
        checks.between("aer_change", self.aer_change, 0, 1)
        checks.count("rises", self.rises or 0, 0)
        checks.count("stage_steps", self.stage_steps)
        checks.count("steps_per_delta", self.steps_per_delta, 0)
        checks.choice("rule", self.rule, _RULES)

    @property
    def budget(self) -> int:
        return 2 * (self.stage_steps + self.steps_per_delta)

    def init(self, task: Task, f: Array, mask: Array, warm: bool) -> _State:
        return _first_state(task, pad(f, task.problem.pattern_shape), mask)

    def step(self, task: Task, state: _State) -> tuple[_State, Array, Array]:
        problem = task.problem
        fixed = (problem, task.target, state.edge, self.rule)

        def aer() -> tuple[Array, Array]:
            f, mask = _aer(*fixed, self.estimate(task, state)[0], state.mask)
            return pad(f, problem.pattern_shape), mask

        f, mask = lax.cond(state.polishing, aer, lambda: _drer(*fixed, state.f, state.mask))
        residual, change = _measure(task, state.f, f, mask)
        rises = jnp.where(residual > state.residual, state.rises + 1, 0)
        patience = self.rises if self.rises is not None else 5 * isinstance(problem.constraint, Sector)
        spent = state.age + 1 >= self.stage_steps + jnp.round(self.steps_per_delta * problem.delta.max()).astype(
            jnp.int32
        )
        switch = ~state.polishing & (spent | (change < self.change) | ((rises >= patience) & (patience > 0)))
        status = ending(
            (state.polishing & (change < self.aer_change), _at_rest(residual)),
            (state.polishing & spent, Status.OUT_OF_STEPS),
        )
        age = jnp.where(switch, 0, state.age + 1)
        return _State(f, mask, state.edge, residual, rises, age, state.polishing | switch), residual, status

    def estimate(self, task: Task, state: _State) -> tuple[Array, Array]:
        return project_object(task.problem, crop(state.f, task.problem.object_shape)), state.mask
