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
from pumjax.farfield import backpropagate, propagate, roll, unroll
from pumjax.metrics import misfit, relative_error
from pumjax.problem import Problem
from pumjax.projectors import exit_waves, impose, mask_edge
from pumjax.solvers import evidence
from pumjax.solvers.method import Method, Task, ending, prepare
from pumjax.solvers.result import Status, Verdict
from pumjax.solvers.schedule import COOL_STEPS, Dials, Phase, Pilot, Stage, automatic, launch, raar, scheduled, steer
from pumjax.waves import nearest_waves


@jax.jit
def joint_step(problem: Problem, field: Array, beta: ArrayLike = 0.98) -> tuple[Array, Array, Array]:
    """Take one step ``x' = β(x + P_A(2p − x) − p) + (1 − β)p``, where ``p = P_data x``.

    The iterate ``field`` is a far field, as `far_field` returns it. Returns the next one, and the object and
    mask whose product is ``P_A(2p − x)``.
    """
    checks.shaped("field", field, problem.magnitudes.shape)
    task = prepare(problem)
    x = roll(field.astype(problem.mask.dtype), problem.ndim)
    x, fit = _step(task, x, mask_edge(problem), raar(jnp.asarray(beta, task.norm.dtype)))
    return unroll(x, problem.ndim), fit.f, fit.mask if problem.stacked else fit.mask[0]


class _Fit(NamedTuple):
    f: Array
    mask: Array
    residual: Array


def _step(task: Task, x: Array, edge: Array, dials: Dials) -> tuple[Array, _Fit]:
    """Step the rolled far field ``x``. The fit's residual comes from a transform that the step needs anyway."""
    problem = task.problem
    reflected = x + scale(impose(task.target, x) - x, dials.reach)
    f, mask = nearest_waves(problem, task.weight, edge, backpropagate(reflected, problem.object_shape))
    a = propagate(exit_waves(mask, f), problem.pattern_shape)
    x = scale(x, dials.keep) + scale(reflected, dials.mirror) + scale(a, dials.pull)
    return x, _Fit(f, mask, norm(misfit(task.target, a)) / task.norm)


def _better(first: _Fit, second: _Fit) -> _Fit:
    """Return the fit with the lower residual. NaN loses if it is second."""
    return jax.tree.map(lambda a, b: jnp.where(second.residual < first.residual, b, a), first, second)


class _Rival(NamedTuple):
    """The best of the earlier attempts."""

    f: Array
    residual: Array


class _State(NamedTuple):
    x: Array
    last: _Fit
    best: _Fit
    """The best that a chunk ended on."""
    rival: _Rival
    repeated: Array
    dials: Array
    edge: Array
    pilot: Pilot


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
            return 2500 * self.attempts
        if not self.schedule or not all(isinstance(stage, Stage) for stage in self.schedule):
            raise ValueError(f"schedule is {self.schedule!r}. Give a list such as [Stage(200, beta=0.99)].")
        for stage in self.schedule:
            stage.check()
        return sum(stage.steps for stage in self.schedule)

    @property
    def chunk(self) -> int:
        return math.gcd(10, *(stage.steps for stage in self.schedule or ()))

    def init(self, task: Task, f: Array, mask: Array, warm: bool) -> _State:
        x = propagate(exit_waves(mask, f), task.problem.pattern_shape)
        fit = _Fit(f, mask, norm(misfit(task.target, x)) / task.norm)
        easy = (task.problem.delta.max() == 0) | warm
        pilot = launch(jnp.where(easy, Phase.SETTLE, Phase.SEARCH), 0, task.norm.dtype)
        rival = _Rival(f, jnp.full_like(task.norm, jnp.inf))
        return _State(x, fit, fit, rival, jnp.bool_(False), *self._set(task, pilot, jnp.int32(0)), pilot)

    def step(self, task: Task, state: _State) -> tuple[_State, Array, Array]:
        x, fit = _step(task, state.x, state.edge, Dials(*state.dials))
        exact = fit.residual < 16 * jnp.finfo(task.norm.dtype).eps
        return state._replace(x=x, last=fit), fit.residual, ending((exact, Status.CONVERGED))

    def review(self, task: Task, state: _State, done: Array, limit: int) -> tuple[_State, Array]:
        status = ending()
        if self.schedule is None:
            hurry = limit - done <= min(COOL_STEPS, limit // 5)
            pilot = steer(state.pilot, lax.stop_gradient(state.last.residual), self.chunk, hurry)
            status = ending((pilot.settled < 64 * jnp.finfo(task.norm.dtype).eps, Status.CONVERGED))
            state = state._replace(best=_better(state.best, state.last), pilot=pilot)
            over = (pilot.phase == Phase.OVER) & ~hurry
            state, status = lax.cond(anywhere(over), lambda: self._conclude(task, state, over), lambda: (state, status))
        settings, edge = self._set(task, state.pilot, done)
        return state._replace(dials=settings, edge=edge), status

    def estimate(self, task: Task, state: _State) -> tuple[Array, Array]:
        fit = _better(state.best, state.last) if self.schedule is None else state.last
        return fit.f, fit.mask

    def repeated(self, state: _State) -> Array:
        return state.repeated

    def _set(self, task: Task, pilot: Pilot, done: Array) -> tuple[Array, Array]:
        """Return the dials for the next chunk, and the edge of the bound that they open."""
        if self.schedule is None:
            settings = automatic(pilot, task.problem)
        else:
            settings = scheduled(tuple(self.schedule), done, task.norm.dtype)
        return settings, phasor(jnp.pi * task.problem.delta * Dials(*settings).opening)

    def _conclude(self, task: Task, state: _State, over: Array) -> tuple[_State, Array]:
        """End an attempt where ``over`` is set: stop if nothing is left to gain, and begin another otherwise."""
        task, best, last, rival = lax.stop_gradient((task, state.best, state.last, state.rival))
        problem = task.problem
        gap = jnp.where(rival.residual < 1.05 * best.residual, relative_error(rival.f, last.f), jnp.inf)
        field = propagate(exit_waves(best.mask, best.f), problem.pattern_shape)
        white = evidence.whiteness(problem, misfit(task.target, field))
        verdict = evidence.judge(task.standards, best.residual[None], white)
        known = problem.delta.max() == 0
        noise = evidence.is_noise(task.standards, white) & (verdict == Verdict.GOOD)
        finished = (best.residual < 1e-5) | noise | (gap < 0.1)
        # A close fit has only a few defects left. More search removes them, and a new start would make others.
        close = last.residual < 1e-3
        # Known masks have no bound to narrow, so a third start would only repeat two that fit alike.
        level = known & (verdict != Verdict.FAILED) & (jnp.abs(rival.residual - last.residual) < 0.01 * last.residual)
        attempt = state.pilot.attempt + 1
        status = ending(
            (over & finished, Status.CONVERGED), (over & (level | (attempt >= self.attempts)), Status.STALLED)
        )

        # Phases from a third of the way across the detector are as good as random, and need no transform.
        elsewhere = jnp.roll(state.x, state.x.shape[-1] // 3, axis=-1)
        fresh = (
            jnp.where(close, state.x, impose(task.target, elsewhere)),
            _Rival(best.f, jnp.where(close, jnp.inf, best.residual)),
            launch(jnp.where(known | close, Phase.SEARCH, Phase.NARROW), attempt, task.norm.dtype),
        )
        restart = over & (status == Status.UNFINISHED)
        x, rival, pilot = jax.tree.map(
            lambda a, b: jnp.where(restart, a, b), fresh, (state.x, state.rival, state.pilot)
        )
        return state._replace(x=x, rival=rival, pilot=pilot, repeated=state.repeated | (over & (gap < 0.1))), status
