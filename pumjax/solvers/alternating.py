"""The paper's methods, which alternate between object and mask."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pumjax._core import checks
from pumjax._core.arithmetic import abs2, norm, ratio, root
from pumjax._core.programs import program, when
from pumjax._core.shapes import Count, Field, Flag, Masks, Object, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.couplings.separate import typical_modulus
from pumjax.model.optics.fft import crop, pad
from pumjax.paper import (
    as_estimate,
    check_own_masks,
    common_object,
    divide_out,
    fit_object,
    is_padded,
    iterate_shape,
    nearest_object,
    refit_mask,
    reset_phase,
)
from pumjax.problem.parts import Parts
from pumjax.problem.record import Problem
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Status
from pumjax.solvers.method import Method, ending

_STALL_RESIDUAL = 0.03  # The paper's rule stops at any fixed point. One that leaves more of the data is a stall.
_SECTOR_RISES = 5  # The paper's count of rising residuals after which DRER hands a sector over.
_RULES = (None, "clip", "reset")


@functools.partial(jax.jit, static_argnames="rule")
def aer_step(problem: Problem, f: Array, mask: Array, rule: str | None = None) -> tuple[Array, Array]:
    """Take one step of alternating error reduction: ``f' = P_o P_f f`` and ``μ' = Q_m Q_f' μ``.

    Returns an object of shape N and a mask. ``rule`` is "clip" or "reset". By default it is the paper's choice:
    clip for real objects and reset for complex ones.
    """
    f, stack = _aer(problem.parts(), rule, as_estimate(problem, f, mask))
    return f, stack.reshape(mask.shape)


@functools.partial(jax.jit, static_argnames="rule")
def drer_step(problem: Problem, f: Array, mask: Array, rule: str | None = None) -> tuple[Array, Array]:
    """Take one Douglas-Rachford step, ``f' = ½(I + R_o R_f) f``, and update the mask as `aer_step` does.

    Returns the raw iterate, of shape M, and a mask. `project_object` turns the iterate into an object.
    """
    check_own_masks(problem.bench)
    if not is_padded(problem.bench):
        raise ValueError("drer_step needs the plain FFT's padded grid. Under other optics use solve(problem, 'drer').")
    f, stack = as_estimate(problem, f, mask)
    f, stack = _drer(problem.parts(), rule, Estimate(pad(f, problem.pattern_shape), stack))
    return f, stack.reshape(mask.shape)


def _aer(parts: Parts, rule: str | None, x: Estimate) -> Estimate:
    f = nearest_object(parts, fit_object(parts, x, parts.bench.object_shape))
    return _with_updated_mask(parts, rule, Estimate(f, x.mask))


def _drer(parts: Parts, rule: str | None, x: Estimate) -> Estimate:
    f = _reflect(parts, x.object, fit_object(parts, x, parts.bench.pattern_shape))
    return _with_updated_mask(parts, rule, Estimate(f, x.mask))


def _reflect(parts: Parts, f: Object, fitted: Object) -> Object:
    """Return ``½(I + R_o R_f) f``, given ``P_f f``."""
    return f + nearest_object(parts, 2 * fitted - f) - fitted


def _drer_unpadded(parts: Parts, rule: str | None, x: Estimate, outside: Field) -> tuple[Estimate, Field]:
    """Step where there is no padded grid. The iterate's part outside the object is held as its field."""
    data, propagator, mask = parts.data, parts.model.propagator, x.mask

    def change(f: Object, outside: Field) -> Field:
        field = data.field(Estimate(f, mask)) + outside
        return data.impose(field) - field

    wanted = change(x.object, outside)
    move = common_object(propagator.pull_back(wanted), mask, jnp.zeros_like(x.object))
    f, outside = _reflect(parts, x.object, x.object + move), parts.model.field(Estimate(move, mask)) - wanted

    def refit() -> Masks:
        waves = parts.coupling.waves(Estimate(f, mask)) + propagator.pull_back(change(f, outside))
        return _bounded(parts, rule, divide_out(waves, f, mask))

    return Estimate(f, when(~parts.mask.known, refit, parts.mask.nominal)), outside


def _bounded(parts: Parts, rule: str | None, mask: Masks) -> Masks:
    """Return ``Q_m μ``."""
    checks.choice("rule", rule, _RULES)
    clips = rule == "clip" if rule else parts.object.constraint.rays
    return parts.mask.clipped_phase(mask) if clips else reset_phase(parts.mask, mask)


def _with_updated_mask(parts: Parts, rule: str | None, x: Estimate) -> Estimate:
    """Apply ``Q_m Q_f``. Known masks cost no transform: the paper's two are skipped singly, and others together."""

    def refit(patterns: slice) -> Masks:
        uncertain = jnp.any(parts.mask.phase.delta[patterns] > 0)
        return when(uncertain, lambda: refit_mask(parts, x, patterns), parts.mask.nominal[patterns])

    groups = [slice(0, 1), slice(1, 2)] if len(x.mask) == 2 and is_padded(parts.bench) else [slice(None)]
    return x._replace(mask=_bounded(parts, rule, jnp.concatenate([refit(patterns) for patterns in groups])))


class _State(NamedTuple):
    x: Estimate
    residual: Scalar
    rises: Count
    """How many steps in a row have raised the residual."""
    age: Count
    """Steps taken in this stage."""
    polishing: Flag
    """Whether DRER has handed over to AER."""
    outside: Field | None = None
    """See `_drer_unpadded`."""


def _first_state(task: Task, x: Estimate) -> _State:
    return _State(x, jnp.full_like(task.norm, jnp.inf), jnp.int32(0), jnp.int32(0), jnp.bool_(False))


def _allowed(task: Task, state: _State) -> Estimate:
    return state.x._replace(object=task.object.nearest(crop(state.x.object, task.bench.object_shape)))


def _measure(task: Task, old: _State, new: _State) -> tuple[Scalar, Scalar]:
    """Return the relative residual and the relative change."""
    moved, size = jnp.sum(abs2(new.x.object - old.x.object)), jnp.sum(abs2(old.x.object))
    if old.outside is not None and new.outside is not None:
        light = len(task.mask.nominal) * typical_modulus(task.mask.nominal) ** 2
        moved += jnp.sum(abs2(new.outside - old.outside)) / light
        size += jnp.sum(abs2(old.outside)) / light
    return norm(task.data.misfit_of(_allowed(task, new))) / task.norm, ratio(root(moved), root(size))


def _at_rest(residual: Scalar) -> Count:
    return ending((residual < _STALL_RESIDUAL, Status.CONVERGED), (True, Status.STALLED))


class _PaperMethod(Method):
    def check(self, problem: Problem) -> None:
        check_own_masks(problem.bench)
        if problem.prior is not None:
            raise ValueError(f"{type(self).__name__} cannot use a prior. Use the default method, or leave prior out.")
        if problem.soft is not None:
            raise ValueError(
                "The paper's methods need a hard bound. Give delta as a number, or use the default method."
            )

    def answer(self, task: Task, state: _State) -> Answer:
        return Answer(_allowed(task, state))


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class AER(_PaperMethod):
    """The paper's alternating error reduction. It projects object and mask in turn, for up to 500 steps.

    It ends in the first local minimum, so use it to polish a fit or to compare with the paper.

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

    @program
    def init(self, task: Task, start: Estimate, warm: Flag) -> _State:
        return _first_state(task, start)

    def step(self, task: Task, state: _State, settings: None) -> tuple[_State, Scalar, Count]:
        new = state._replace(x=_aer(task, self.rule, state.x))
        residual, change = _measure(task, state, new)
        return new, residual, ending((change < self.change, _at_rest(residual)))


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class DRER(_PaperMethod):
    """The paper's main method: Douglas-Rachford steps on the object with error reduction on the mask, and then `AER`.

    Use it to compare with the paper, whose rules for each class of object it follows. `Joint` is more accurate.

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

    @program
    def init(self, task: Task, start: Estimate, warm: Flag) -> _State:
        state = _first_state(task, start._replace(object=pad(start.object, iterate_shape(task.bench))))
        return state if is_padded(task.bench) else state._replace(outside=jnp.zeros_like(task.model.field(start)))

    def step(self, task: Task, state: _State, settings: None) -> tuple[_State, Scalar, Count]:
        def aer() -> _State:
            f, mask = _aer(task, self.rule, _allowed(task, state))
            outside = jax.tree.map(jnp.zeros_like, state.outside)
            return state._replace(x=Estimate(pad(f, state.x.object.shape), mask), outside=outside)

        def drer() -> _State:
            if state.outside is None:
                return state._replace(x=_drer(task, self.rule, state.x))
            x, outside = _drer_unpadded(task, self.rule, state.x, state.outside)
            return state._replace(x=x, outside=outside)

        new = lax.cond(state.polishing, aer, drer)
        residual, change = _measure(task, state, new)
        rises = jnp.where(residual > state.residual, state.rises + 1, 0)
        patience = self.rises if self.rises is not None else _SECTOR_RISES * (task.object.constraint.arc is not None)
        more_steps = jnp.round(self.steps_per_delta * task.mask.phase.delta.max()).astype(jnp.int32)
        out_of_steps = state.age + 1 >= self.stage_steps + more_steps
        switch = ~state.polishing & (out_of_steps | (change < self.change) | ((rises >= patience) & (patience > 0)))
        status = ending(
            (state.polishing & (change < self.aer_change), _at_rest(residual)),
            (state.polishing & out_of_steps, Status.OUT_OF_STEPS),
        )
        age, polishing = jnp.where(switch, 0, state.age + 1), state.polishing | switch
        return new._replace(residual=residual, rises=rises, age=age, polishing=polishing), residual, status
