"""`AER` and `DRER`: the steps of `pumjax.paper`, with the paper's rules for stopping."""

import abc
import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pumjax._core import checks
from pumjax._core.arithmetic import abs2, norm, ratio, root
from pumjax._core.arrays import first_of, on_host
from pumjax._core.control import when
from pumjax._core.programs import kernel
from pumjax._core.shapes import Count, Field, Flag, Masks, Object, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.couplings.separate import typical_modulus
from pumjax.model.forward import Model
from pumjax.model.optics.fft import crop, pad
from pumjax.paper import RULES, aer_step, bound_mask, common_object, divide_out, drer_step
from pumjax.problem.iterates import check_own_masks, is_padded, iterate_shape
from pumjax.problem.record import Problem
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Status
from pumjax.solvers.method import Clock, Method, Steps, take_steps

_STALL_RESIDUAL = 0.03  # The paper's rule stops at any fixed point. One that leaves more of the data is a stall.
_SECTOR_RISES = 5  # The paper's count of rising residuals after which DRER hands a sector over.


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
    return _State(x, task.real.type(np.inf), np.int32(0), np.int32(0), np.False_)


def _allowed(task: Task, state: _State) -> Estimate:
    return state.x._replace(object=task.object.nearest(crop(state.x.object, task.bench.object_shape)))


def _drer_unpadded(task: Task, rule: str | None, x: Estimate, outside: Field) -> tuple[Estimate, Field]:
    """Step where there is no padded grid. The iterate's part outside the object is held as its field."""
    data, propagator, mask = task.data, task.model.propagator, x.mask

    def change(f: Object, outside: Field) -> Field:
        field = data.field(Estimate(f, mask)) + outside
        return data.impose(field) - field

    wanted = change(x.object, outside)
    move = common_object(propagator.pull_back(wanted), mask, jnp.zeros_like(x.object))
    f, outside = task.object.nearest(x.object + 2 * move) - move, task.model.field(Estimate(move, mask)) - wanted

    def refit() -> Masks:
        waves = task.coupling.waves(Estimate(f, mask)) + propagator.pull_back(change(f, outside))
        return bound_mask(task, divide_out(waves, f, mask), rule)

    return Estimate(f, when(~task.mask.known, refit, task.mask.nominal)), outside


def _measure(task: Task, old: _State, new: _State) -> tuple[Scalar, Scalar]:
    """Return the relative residual and the relative change."""
    moved, size = jnp.sum(abs2(new.x.object - old.x.object)), jnp.sum(abs2(old.x.object))
    if old.outside is not None and new.outside is not None:
        light = len(task.mask.nominal) * typical_modulus(task.mask.nominal) ** 2
        moved += jnp.sum(abs2(new.outside - old.outside)) / light
        size += jnp.sum(abs2(old.outside)) / light
    return norm(task.data.misfit(task.reading(_allowed(task, new)))) / task.norm, ratio(root(moved), root(size))


def at_rest(residual: Scalar) -> Count:
    """Return the `Status` of an iteration that has stopped at this residual."""
    return first_of((residual < _STALL_RESIDUAL, Status.CONVERGED), otherwise=Status.STALLED)


class _PaperMethod(Method):
    def for_problem(self, problem: Problem) -> Method:
        check_own_masks(problem.bench)
        if problem.prior is not None:
            raise ValueError(f"{type(self).__name__} cannot use a prior. Use the default method, or leave prior out.")
        if problem.soft is not None:
            raise ValueError(
                "The paper's methods need a hard bound. Give delta as a number, or use the default method."
            )
        return self

    @abc.abstractmethod
    def step(self, task: Task, state: _State) -> tuple[_State, Scalar, Count]:
        """See `take_steps`."""

    def advance(self, task: Task, state: _State, clock: Clock) -> tuple[_State, Steps]:
        state, steps = self._steps(task.on_device, state, clock)
        return state, on_host(steps)

    @kernel
    def _steps(self, task: Task, state: _State, clock: Clock) -> tuple[_State, Steps]:
        return take_steps(functools.partial(self.step, task), state, clock, self.chunk)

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
        checks.choice("rule", self.rule, RULES)

    @property
    def budget(self) -> int:
        return 500

    def init(self, task: Task, start: Estimate, warm: Flag) -> _State:
        return _first_state(task, start)

    def step(self, task: Task, state: _State) -> tuple[_State, Scalar, Count]:
        new = state._replace(x=Estimate(*aer_step(task, *state.x, self.rule)))
        residual, change = _measure(task, state, new)
        return new, residual, first_of((change < self.change, at_rest(residual)))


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
        checks.choice("rule", self.rule, RULES)

    @property
    def budget(self) -> int:
        return 2 * (self.stage_steps + self.steps_per_delta)

    def init(self, task: Task, start: Estimate, warm: Flag) -> _State:
        state = _first_state(task, start._replace(object=pad(start.object, iterate_shape(task.bench))))
        if is_padded(task.bench):
            return state
        field = jax.eval_shape(Model.field, task.model, start)
        return state._replace(outside=np.zeros(field.shape, field.dtype))

    def step(self, task: Task, state: _State) -> tuple[_State, Scalar, Count]:
        def aer() -> _State:
            f, mask = aer_step(task, *_allowed(task, state), self.rule)
            outside = jax.tree.map(jnp.zeros_like, state.outside)
            return state._replace(x=Estimate(pad(f, state.x.object.shape), mask), outside=outside)

        def drer() -> _State:
            if state.outside is None:
                return state._replace(x=Estimate(*drer_step(task, *state.x, self.rule)))
            x, outside = _drer_unpadded(task, self.rule, state.x, state.outside)
            return state._replace(x=x, outside=outside)

        new = lax.cond(state.polishing, aer, drer)
        residual, change = _measure(task, state, new)
        rises = jnp.where(residual > state.residual, state.rises + 1, 0)
        patience = self.rises if self.rises is not None else _SECTOR_RISES * (task.object.constraint.arc is not None)
        more_steps = jnp.round(self.steps_per_delta * task.mask.phase.delta.max()).astype(jnp.int32)
        out_of_steps = state.age + 1 >= self.stage_steps + more_steps
        switch = ~state.polishing & (out_of_steps | (change < self.change) | ((rises >= patience) & (patience > 0)))
        status = first_of(
            (state.polishing & (change < self.aer_change), at_rest(residual)),
            (state.polishing & out_of_steps, Status.OUT_OF_STEPS),
        )
        age, polishing = jnp.where(switch, 0, state.age + 1), state.polishing | switch
        return new._replace(residual=residual, rises=rises, age=age, polishing=polishing), residual, status
