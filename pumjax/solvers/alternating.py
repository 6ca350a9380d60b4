"""The paper's methods, which alternate between object and mask."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pumjax import checks
from pumjax.arithmetic import abs2, anywhere, ratio, root
from pumjax.evidence.result import Status
from pumjax.optics.fft import crop, pad
from pumjax.problem import Problem, stack_mask
from pumjax.projections.data import Data, data_of, exit_waves, typical_modulus
from pumjax.projections.paper import (
    as_iterate,
    bound_mask,
    check_own_masks,
    common_object,
    divide_out,
    fit_object,
    is_padded,
    iterate_shape,
    mask_edge,
    project_object,
    refit_mask,
)
from pumjax.solvers.method import Method, Task, ending

_STALL_RESIDUAL = 0.03  # The paper's rule stops at any fixed point. One that leaves more of the data is a stall.
_SECTOR_RISES = 5  # The paper's count of rising residuals after which DRER hands a sector over.
_RULES = (None, "clip", "reset")


@functools.partial(jax.jit, static_argnames="rule")
def aer_step(problem: Problem, f: Array, mask: Array, rule: str | None = None) -> tuple[Array, Array]:
    """Take one step of alternating error reduction: ``f' = P_o P_f f`` and ``μ' = Q_m Q_f' μ``.

    Returns an object of shape N and a mask. ``rule`` is "clip" or "reset". By default it is the paper's choice:
    clip for real objects and reset for complex ones.
    """
    f, stack = as_iterate(problem, f), stack_mask(problem, mask)
    f, stack = _aer(problem, data_of(problem), mask_edge(problem), rule, f, stack)
    return f, stack.reshape(mask.shape)


@functools.partial(jax.jit, static_argnames="rule")
def drer_step(problem: Problem, f: Array, mask: Array, rule: str | None = None) -> tuple[Array, Array]:
    """Take one Douglas-Rachford step, ``f' = ½(I + R_o R_f) f``, and update the mask as `aer_step` does.

    Returns the raw iterate, of shape M, and a mask. `project_object` turns the iterate into an object.
    """
    check_own_masks(problem)
    if not is_padded(problem):
        raise ValueError("drer_step needs the plain FFT's padded grid. Under other optics use solve(problem, 'drer').")
    f, stack = pad(as_iterate(problem, f), problem.pattern_shape), stack_mask(problem, mask)
    f, stack = _drer(problem, data_of(problem), mask_edge(problem), rule, f, stack)
    return f, stack.reshape(mask.shape)


def _aer(problem: Problem, data: Data, edge: Array, rule: str | None, f: Array, mask: Array) -> tuple[Array, Array]:
    f = project_object(problem, fit_object(problem, data, f, mask, problem.object_shape))
    return f, _update_mask(problem, data, edge, rule, f, mask)


def _drer(problem: Problem, data: Data, edge: Array, rule: str | None, f: Array, mask: Array) -> tuple[Array, Array]:
    f = _reflect(problem, f, fit_object(problem, data, f, mask, problem.pattern_shape))
    return f, _update_mask(problem, data, edge, rule, f, mask)


def _reflect(problem: Problem, f: Array, fitted: Array) -> Array:
    """Return ``½(I + R_o R_f) f``, given ``P_f f``."""
    return f + project_object(problem, 2 * fitted - f) - fitted


def _drer_unpadded(
    problem: Problem, data: Data, edge: Array, rule: str | None, f: Array, mask: Array, outside: Array
) -> tuple[Array, Array, Array]:
    """Step where there is no padded grid. The iterate's part outside the object is held as its field."""
    propagator = data.propagator

    def change(f: Array, outside: Array) -> Array:
        field = data.field(mask, f) + outside
        return data.impose(field) - field

    wanted = change(f, outside)
    move = common_object(propagator.pull_back(wanted), mask, jnp.zeros_like(f))
    f, outside = _reflect(problem, f, f + move), propagator.forward(exit_waves(mask, move)) - wanted

    def refit() -> Array:
        waves = exit_waves(mask, f) + propagator.pull_back(change(f, outside))
        return bound_mask(problem.mask, edge, divide_out(waves, f, mask), _rule(problem, rule))

    return f, lax.cond(anywhere(~problem.masks_known), refit, lambda: problem.mask), outside


def _rule(problem: Problem, rule: str | None) -> str:
    checks.choice("rule", rule, _RULES)
    return rule or ("clip" if problem.constraint.rays else "reset")


def _update_mask(problem: Problem, data: Data, edge: Array, rule: str | None, f: Array, mask: Array) -> Array:
    """Return ``Q_m Q_f μ``. Known masks cost no transform: the paper's two are skipped singly, and others together."""

    def update(part: slice) -> Array:
        def refit() -> Array:
            fitted = refit_mask(problem, data._replace(target=data.target[part]), f, mask[part])
            return bound_mask(problem.mask[part], edge[part], fitted, _rule(problem, rule))

        return lax.cond(anywhere(jnp.any(problem.delta[part] > 0)), refit, lambda: problem.mask[part])

    if len(mask) == 2 and is_padded(problem):
        return jnp.concatenate([update(slice(0, 1)), update(slice(1, 2))])
    return update(slice(None))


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
    outside: Array | None = None
    """See `_drer_unpadded`."""


def _first_state(task: Task, f: Array, mask: Array) -> _State:
    zero = jnp.int32(0)
    return _State(f, mask, mask_edge(task.problem), jnp.full_like(task.norm, jnp.inf), zero, zero, jnp.bool_(False))


def _measure(task: Task, old: _State, new: _State) -> tuple[Array, Array]:
    """Return the relative residual and the relative change."""
    problem = task.problem
    inside = project_object(problem, crop(new.f, problem.object_shape))
    moved, size = jnp.sum(abs2(new.f - old.f)), jnp.sum(abs2(old.f))
    if old.outside is not None and new.outside is not None:
        light = len(problem.mask) * typical_modulus(problem.mask) ** 2
        moved += jnp.sum(abs2(new.outside - old.outside)) / light
        size += jnp.sum(abs2(old.outside)) / light
    return task.data.distance(new.mask, inside) / task.norm, ratio(root(moved), root(size))


def _at_rest(residual: Array) -> Array:
    return ending((residual < _STALL_RESIDUAL, Status.CONVERGED), (jnp.bool_(True), Status.STALLED))


class _PaperMethod(Method):
    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_own_masks(problem)
        if problem.soft is not None:
            raise ValueError(
                "The paper's methods need a hard bound. Give delta as a number, or use the default method."
            )


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class AER(_PaperMethod):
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
        f, mask = _aer(task.problem, task.data, state.edge, self.rule, state.f, state.mask)
        new = state._replace(f=f, mask=mask)
        residual, change = _measure(task, state, new)
        return new, residual, ending((change < self.change, _at_rest(residual)))

    def estimate(self, task: Task, state: _State) -> tuple[Array, Array]:
        return state.f, state.mask


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class DRER(_PaperMethod):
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
        state = _first_state(task, pad(f, iterate_shape(task.problem)), mask)
        if is_padded(task.problem):
            return state
        return state._replace(outside=jnp.zeros_like(task.data.propagator.forward(mask)))

    def step(self, task: Task, state: _State) -> tuple[_State, Array, Array]:
        problem = task.problem
        fixed = (problem, task.data, state.edge, self.rule)

        def aer() -> _State:
            f, mask = _aer(*fixed, self.estimate(task, state)[0], state.mask)
            outside = jax.tree.map(jnp.zeros_like, state.outside)
            return state._replace(f=pad(f, state.f.shape), mask=mask, outside=outside)

        def drer() -> _State:
            if state.outside is None:
                (f, mask), outside = _drer(*fixed, state.f, state.mask), None
            else:
                f, mask, outside = _drer_unpadded(*fixed, state.f, state.mask, state.outside)
            return state._replace(f=f, mask=mask, outside=outside)

        new = lax.cond(state.polishing, aer, drer)
        residual, change = _measure(task, state, new)
        rises = jnp.where(residual > state.residual, state.rises + 1, 0)
        patience = self.rises if self.rises is not None else _SECTOR_RISES * (problem.constraint.arc is not None)
        spent = state.age + 1 >= self.stage_steps + jnp.round(self.steps_per_delta * problem.delta.max()).astype(
            jnp.int32
        )
        switch = ~state.polishing & (spent | (change < self.change) | ((rises >= patience) & (patience > 0)))
        status = ending(
            (state.polishing & (change < self.aer_change), _at_rest(residual)),
            (state.polishing & spent, Status.OUT_OF_STEPS),
        )
        age = jnp.where(switch, 0, state.age + 1)
        return (
            new._replace(residual=residual, rises=rises, age=age, polishing=state.polishing | switch),
            residual,
            status,
        )

    def estimate(self, task: Task, state: _State) -> tuple[Array, Array]:
        return project_object(task.problem, crop(state.f, task.problem.object_shape)), state.mask
