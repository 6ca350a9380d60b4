"""The joint method: relaxed averaged alternating reflections (RAAR) on the exit waves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from pumjax import checks
from pumjax.arithmetic import anywhere, norm, phasor, scale
from pumjax.evidence import verdict as evidence
from pumjax.evidence.metrics import relative_error
from pumjax.evidence.result import Status, Verdict
from pumjax.problem import Problem
from pumjax.projections.data import exit_waves
from pumjax.projections.joint import nearest_waves
from pumjax.projections.paper import is_padded, mask_edge
from pumjax.solvers import schedule as tuning
from pumjax.solvers.method import Method, Task, ending, prepare
from pumjax.solvers.schedule import Phase, ScheduleState, Stage, StepWeights


@jax.jit
def joint_step(problem: Problem, field: Array, beta: ArrayLike = 0.98) -> tuple[Array, Array, Array]:
    """Take one step ``x' = β(x + P_A(2p − x) − p) + (1 − β)p``, where ``p = P_data x``.

    The iterate ``field`` is a far field, as `far_field` returns it. Returns the next one, and the object and
    mask whose product is ``P_A(2p − x)``.
    """
    if not is_padded(problem):
        raise ValueError(
            "joint_step needs the plain FFT, whose far field holds all the light. "
            "Under other optics use solve(problem, Joint(schedule=[Stage(steps, beta)]))."
        )
    checks.shaped("field", field, problem.magnitudes.shape)
    task = prepare(problem)
    propagator = task.data.propagator
    x = _Iterate(propagator.arrange(field.astype(problem.mask.dtype)), None)
    x, fit = _step(task, x, mask_edge(problem), tuning.raar(jnp.asarray(beta, task.norm.dtype)))
    return propagator.restore(x.field), fit.f, fit.mask if problem.stacked else fit.mask[0]


class _Iterate(NamedTuple):
    field: Array
    waves: Array | None
    """The exit waves behind the field, where it does not hold all their light. They stand in for the rest."""


class _Fit(NamedTuple):
    f: Array
    mask: Array
    residual: Array


def _lift(task: Task, mask: Array, f: Array) -> _Iterate:
    """Return the iterate that an object and its masks give."""
    return _Iterate(task.data.field(mask, f), None if task.data.propagator.unitary else exit_waves(mask, f))


def _move(task: Task, x: _Iterate, change: Array) -> _Iterate:
    """Change an iterate on the detector, and nowhere else."""
    return _Iterate(x.field + change, None if x.waves is None else x.waves + task.data.propagator.pull_back(change))


def _step(task: Task, x: _Iterate, edge: Array, weights: StepWeights) -> tuple[_Iterate, _Fit]:
    """Take a step. The fit's residual comes from a transform that the step needs anyway."""
    data = task.data
    reflected = _move(task, x, scale(data.impose(x.field) - x.field, weights.relaxation))
    waves = data.propagator.adjoint(reflected.field) if reflected.waves is None else reflected.waves
    f, mask = nearest_waves(task.problem, task.weight, edge, waves)
    projected = _lift(task, mask, f)

    def mix(x: Array, reflected: Array, projected: Array) -> Array:
        return scale(x, weights.iterate) + scale(reflected, weights.reflected) + scale(projected, weights.projected)

    return jax.tree.map(mix, x, reflected, projected), _Fit(f, mask, norm(data.misfit(projected.field)) / task.norm)


def _better(first: _Fit, second: _Fit) -> _Fit:
    """Return the fit with the lower residual. NaN loses if it is second."""
    return jax.tree.map(lambda a, b: jnp.where(second.residual < first.residual, b, a), first, second)


class _Attempt(NamedTuple):
    """The best of the earlier attempts."""

    f: Array
    residual: Array


class _State(NamedTuple):
    x: _Iterate
    last: _Fit
    best: _Fit
    """The best that a chunk ended on."""
    earlier: _Attempt
    repeated: Array
    weights: Array
    edge: Array
    plan: ScheduleState


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Joint(Method):
    """The default method. It fits object and masks together, at one FFT pair for each pattern and step.

    Args:
        schedule: Stages to run as given. By default the method sets its own from the residual.
        attempts: How many times it may start. The first attempt is direct, and later ones use continuation.
    """

    schedule: Sequence[Stage] | None = None
    attempts: int = field(default=4, metadata={"static": True})

    @property
    def budget(self) -> int:
        checks.count("attempts", self.attempts)
        if self.schedule is None:
            return tuning.STEPS_PER_ATTEMPT * self.attempts
        if not self.schedule or not all(isinstance(stage, Stage) for stage in self.schedule):
            raise ValueError(f"schedule is {self.schedule!r}. Give a list such as [Stage(200, beta=0.99)].")
        for stage in self.schedule:
            stage.check()
        return sum(stage.steps for stage in self.schedule)

    @property
    def chunk(self) -> int:
        return math.gcd(10, *(stage.steps for stage in self.schedule or ()))

    def init(self, task: Task, f: Array, mask: Array, warm: bool) -> _State:
        x = _lift(task, mask, f)
        fit = _Fit(f, mask, norm(task.data.misfit(x.field)) / task.norm)
        easy = task.problem.masks_known | warm
        plan = tuning.start_attempt(jnp.where(easy, Phase.SETTLE, Phase.SEARCH), 0, task.norm.dtype)
        earlier = _Attempt(f, jnp.full_like(task.norm, jnp.inf))
        return _State(x, fit, fit, earlier, jnp.bool_(False), *self._set(task, plan, jnp.int32(0)), plan)

    def step(self, task: Task, state: _State) -> tuple[_State, Array, Array]:
        x, fit = _step(task, state.x, state.edge, StepWeights(*state.weights))
        exact = fit.residual < 16 * jnp.finfo(task.norm.dtype).eps
        return state._replace(x=x, last=fit), fit.residual, ending((exact, Status.CONVERGED))

    def review(self, task: Task, state: _State, done: Array, limit: int) -> tuple[_State, Array]:
        status = ending()
        if self.schedule is None:
            must_cool = limit - done <= min(tuning.COOL_STEPS, limit // 5)
            plan = tuning.update_schedule(state.plan, lax.stop_gradient(state.last.residual), self.chunk, must_cool)
            exact = plan.settled < 64 * jnp.finfo(task.norm.dtype).eps
            status = ending(
                (exact | tuning.only_margin_gains(plan, task.problem, state.last.residual), Status.CONVERGED)
            )
            state = state._replace(best=_better(state.best, state.last), plan=plan)
            over = (plan.phase == Phase.OVER) & ~must_cool
            state, status = lax.cond(anywhere(over), lambda: self._conclude(task, state, over), lambda: (state, status))
        settings, edge = self._set(task, state.plan, done)
        return state._replace(weights=settings, edge=edge), status

    def estimate(self, task: Task, state: _State) -> tuple[Array, Array]:
        fit = _better(state.best, state.last) if self.schedule is None else state.last
        return fit.f, fit.mask

    def repeated(self, state: _State) -> Array:
        return state.repeated

    def _set(self, task: Task, plan: ScheduleState, done: Array) -> tuple[Array, Array]:
        """Return the weights for the next chunk, and the edge of the bound that they open."""
        if self.schedule is None:
            settings = tuning.automatic(plan, task.problem)
        else:
            settings = tuning.scheduled(tuple(self.schedule), done, task.norm.dtype)
        return settings, phasor(jnp.pi * task.problem.delta * StepWeights(*settings).opening)

    def _conclude(self, task: Task, state: _State, over: Array) -> tuple[_State, Array]:
        """End an attempt where ``over`` is set: stop if nothing is left to gain, and begin another otherwise."""
        task, best, last, earlier = lax.stop_gradient((task, state.best, state.last, state.earlier))
        problem = task.problem
        gap = jnp.where(
            earlier.residual < tuning.COMPARABLE_FIT * best.residual, relative_error(earlier.f, last.f), jnp.inf
        )
        field = task.data.field(best.mask, best.f)
        white = evidence.whiteness(problem, task.data, field)
        verdict = evidence.judge(task.limits, best.residual[None], white)
        known = problem.masks_known
        noise = evidence.is_noise(task.limits, white) & (verdict == Verdict.GOOD)
        finished = (best.residual < tuning.EXACT_RESIDUAL) | noise | (gap < evidence.AGREEMENT)
        close = last.residual < tuning.CLOSE_RESIDUAL
        # Known masks have no bound to narrow, so a third start would only repeat two that fit alike.
        alike = jnp.abs(earlier.residual - last.residual) < tuning.EQUAL_FIT * last.residual
        level = known & (verdict != Verdict.FAILED) & alike
        attempt = state.plan.attempt + 1
        status = ending(
            (over & finished, Status.CONVERGED), (over & (level | (attempt >= self.attempts)), Status.STALLED)
        )

        # Phases from a third of the way across the detector are as good as random, and need no transform.
        elsewhere = task.data.impose(jnp.roll(state.x.field, state.x.field.shape[-1] // 3, axis=-1))
        fresh = (
            _move(task, state.x, jnp.where(close, 0, elsewhere - state.x.field)),
            _Attempt(best.f, jnp.where(close, jnp.inf, best.residual)),
            tuning.start_attempt(jnp.where(known | close, Phase.SEARCH, Phase.NARROW), attempt, task.norm.dtype),
        )
        restart = over & (status == Status.UNFINISHED)
        x, earlier, plan = jax.tree.map(
            lambda a, b: jnp.where(restart, a, b), fresh, (state.x, state.earlier, state.plan)
        )
        return state._replace(
            x=x, earlier=earlier, plan=plan, repeated=state.repeated | (over & (gap < evidence.AGREEMENT))
        ), status
