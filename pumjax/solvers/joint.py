"""The joint method: attempts at a search, and a final fit of the best."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pumjax import checks
from pumjax.arithmetic import abs2, anywhere, norm, only_if, phasor, root, select, unit
from pumjax.evidence import verdict as evidence
from pumjax.evidence.metrics import relative_error
from pumjax.evidence.misfit import lit_residual, whiteness
from pumjax.evidence.result import Status, Verdict
from pumjax.priors.mask_law import MaskLaw, SoftLaw, mean_turn
from pumjax.problem import Problem
from pumjax.solvers import final_fit, raar
from pumjax.solvers import schedule as tuning
from pumjax.solvers.final_fit import FinalState
from pumjax.solvers.method import Findings, Method, Task, ending
from pumjax.solvers.raar import Fit, Iterate, Settings, lift, move, seen_by
from pumjax.solvers.raar import joint_step as joint_step
from pumjax.solvers.registration import register
from pumjax.solvers.schedule import Phase, ScheduleState, Stage, StepWeights


def _better(first: Fit, second: Fit) -> Fit:
    """Return the fit with the lower residual. NaN loses if it is second."""
    return select(second.residual < first.residual, second, first)


def _must_cool(problem: Problem, done: Array, limit: int) -> Array:
    """Tell whether the limit leaves only the steps to cool and to finish."""
    return limit - done <= min(tuning.COOL_STEPS, limit // 5) + final_fit.reserve(problem, limit)


class _Record(NamedTuple):
    """What the search remembers of the fits that it has judged."""

    start: Array
    """The first object."""
    earlier: Array
    """The best object of the earlier attempts."""
    earlier_residual: Array
    cooled_residual: Array
    """Of this attempt's last probe."""
    judged_residual: Array
    """The best one when it last judged."""
    repeated: Array
    outcome: Array
    """The `Status` that the search ended with."""


class _State(NamedTuple):
    x: Iterate
    paused: Iterate
    """Where the search stood when the present probe began."""
    last: Fit
    best: Fit
    """The best that a chunk ended on."""
    record: _Record
    plan: ScheduleState
    final: FinalState
    settings: Settings
    judging: Array
    """Whether a cooled fit waits to be judged."""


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

    def check(self, problem: Problem) -> None:
        """It solves them all."""

    def init(self, task: Task, f: Array, mask: Array, warm: bool) -> _State:
        final = final_fit.waiting(task)
        data = final_fit.fitted_data(task, final)
        x = lift(data, mask, f)
        fit = Fit(f, mask, norm(data.misfit(x.field)) / task.norm)
        # A step cannot move a zero of the field, so one gets the data's magnitude here.
        x = move(data, x, jnp.where(x.field == 0, seen_by(data, x).impose(x.field), 0))
        easy = (task.problem.masks_known & ~task.limits.needs_prior) | warm | task.problem.free_modulus
        plan = tuning.start_attempt(jnp.where(easy, Phase.SETTLE, Phase.SEARCH), 0, task.norm.dtype)
        far = jnp.full_like(task.norm, jnp.inf)
        record = _Record(f, f, far, far, far, jnp.bool_(False), ending())
        settings = self._settings(task, x, plan, final, jnp.int32(0))
        return _State(x, x, fit, fit, record, plan, final, settings, jnp.bool_(False))

    def step(self, task: Task, state: _State) -> tuple[_State, Array, Array]:
        x, fit = raar.step(task, final_fit.fitted_data(task, state.final), state.x, state.settings, state.last)
        exact = fit.residual < tuning.STEP_PRECISION * jnp.finfo(task.norm.dtype).eps
        return state._replace(x=x, last=fit), fit.residual, ending((exact, Status.CONVERGED))

    def review(self, task: Task, state: _State, done: Array, limit: int) -> tuple[_State, Array]:
        if self.schedule is not None:
            return self._with_settings(task, state, done), ending()
        best = select(state.plan.phase == Phase.FINAL, state.best, _better(state.best, state.last))
        # This branch is always taken. It keeps the many scalars apart from the large arrays: see `ONE_CORE`.
        state, status = lax.cond(
            anywhere(done > 0), lambda: self._follow_schedule(task, state, done, limit), lambda: (state, ending())
        )
        return state._replace(best=best), status

    def is_due(self, state: _State) -> Array:
        return state.judging | (state.plan.probe == 0)

    def attend(self, task: Task, state: _State, done: Array, limit: int) -> _State:
        if self.schedule is not None:
            return state
        state = state._replace(paused=select(state.plan.probe == 0, state.x, state.paused))
        return only_if(state.judging, lambda: self._conclude(task, state, done, limit), state)

    def estimate(self, task: Task, state: _State) -> tuple[Array, Array]:
        # A tuned final fit gives up some residual on purpose. A plain one may have been cut short.
        tuned = (state.plan.phase == Phase.FINAL) & final_fit.is_tuned(task.problem)
        searching = ~tuned & (self.schedule is None)
        fit = select(searching, _better(state.best, state.last), state.last)
        return fit.f, fit.mask

    def findings(self, state: _State) -> Findings:
        return Findings(state.record.repeated, state.final.trial, state.final.floor, (state.best.f, state.best.mask))

    def _with_settings(self, task: Task, state: _State, done: Array) -> _State:
        return state._replace(settings=self._settings(task, state.x, state.plan, state.final, done))

    def _settings(self, task: Task, x: Iterate, plan: ScheduleState, final: FinalState, done: Array) -> Settings:
        """Return the settings for the next chunk."""
        problem, real = task.problem, task.norm.dtype
        given = self.schedule is not None
        if self.schedule is None:
            packed = tuning.automatic(plan, problem, final.beta)
        else:
            packed = tuning.scheduled(tuple(self.schedule), done, real)
        weights, misfit = StepWeights(*packed), jnp.zeros_like(task.norm)
        if any(part is not None for part in (problem.soft, problem.prior, problem.scan)):  # Nothing else reads it.
            misfit = seen_by(final_fit.fitted_data(task, final), x).mean_square_misfit(x.field)
        searching, bound = final.age < 0, jnp.pi * problem.delta * weights.opening
        soft = denoising = None
        if problem.soft is not None:
            pull = tuning.search_pull(weights, problem)
            in_search = (bound, jnp.zeros_like(misfit), misfit, pull)
            odds = 1 / (1 / final.beta - 1)  # RAAR magnifies the data's pull this many times.
            in_final = (
                jnp.full_like(bound, final.core.edge),
                jnp.where(final.core.even, 0, final.core.spread),
                odds * final.noise**2,
                jnp.full_like(pull, tuning.FINAL_PULL * jnp.sqrt(odds)),
            )
            soft = SoftLaw(problem.soft, *select(searching, in_search, in_final))
        if problem.prior is not None:
            in_force = final.weight if given else tuning.SEARCH_PRIOR * task.limits.needs_prior.astype(real)
            denoising = jnp.where(searching, in_force * root(misfit), final.trial * final.noise)
        return Settings(
            packed,
            MaskLaw(phasor(bound), soft),
            misfit,
            None if given else jnp.asarray(weights.smoothing) > 0,
            denoising,
        )

    def _follow_schedule(self, task: Task, state: _State, done: Array, limit: int) -> tuple[_State, Array]:
        problem, last = task.problem, state.last
        residual = lax.stop_gradient(last.residual)
        plan = tuning.update_schedule(state.plan, residual, self.chunk, _must_cool(problem, done, limit))
        final, at_rest = only_if(
            plan.phase == Phase.FINAL,
            lambda: final_fit.advance(task, state.final, last.f, last.mask, self.chunk, limit),
            (state.final, jnp.bool_(False)),
        )
        if problem.prior is not None:
            # A weak weight means a rough object, which the strong trials may have thrown out of its basin.
            weak = state.final.withholding & ~final.withholding & (final.weight < final_fit.USUAL_WEIGHT)
            back = weak & ~task.limits.needs_prior
            data = final_fit.fitted_data(task, final)
            state = state._replace(x=only_if(back, lambda: lift(data, state.best.mask, state.best.f), state.x))
        exact = plan.settled < tuning.SETTLED_PRECISION * jnp.finfo(task.norm.dtype).eps
        kept = tuning.only_margin_gains(plan, problem, residual)
        status = ending(
            (exact | (kept & (not final_fit.is_tuned(problem))), Status.CONVERGED), (at_rest, state.record.outcome)
        )
        late = (limit - done <= final_fit.reserve(problem, limit)) & final_fit.is_tuned(problem)
        judging = (plan.cooled | kept | late) & (plan.phase != Phase.FINAL)
        return self._with_settings(task, state._replace(plan=plan, final=final, judging=judging), done), status

    def _judge(self, task: Task, state: _State, field: Array) -> tuple[Array, Array, Array]:
        """Return the search's `Status`, whether this attempt is over, and whether it has repeated an earlier one.

        ``field`` is the best fit's.
        """
        task, best, last, record, field = lax.stop_gradient((task, state.best, state.last, state.record, field))
        limits, known = evidence.given_object(task.limits, best.f), task.problem.masks_known
        white = whiteness(task.problem, final_fit.fitted_data(task, state.final), field)
        residual = best.residual if task.problem.counts is None else lit_residual(task.problem, task.data, field)
        verdict = evidence.judge(limits, evidence.Evidence(residual[None], white, jnp.zeros_like(white)))

        def alike(residual: Array) -> Array:
            return jnp.abs(residual - last.residual) < tuning.EQUAL_FIT * last.residual

        level = alike(record.cooled_residual) & (last.residual > tuning.CLOSE_RESIDUAL)
        over = (state.plan.probe < 0) | level
        comparable = (record.earlier_residual < tuning.COMPARABLE_FIT * best.residual) & (
            over | alike(record.earlier_residual)
        )
        repeated = comparable & (relative_error(record.earlier, last.f) < evidence.AGREEMENT)
        settled = known & ~limits.needs_prior  # Known masks have no bound to narrow, so more search repeats itself.
        noise = evidence.is_noise(limits, white) & ((verdict == Verdict.GOOD) | settled)
        rounding = (white > tuning.ROUNDING_WHITENESS) & (best.residual > tuning.ROUNDING_GAIN * record.judged_residual)
        noise |= rounding & (verdict == Verdict.GOOD) & ~limits.needs_prior
        same = settled & (verdict != Verdict.FAILED) & (level | alike(record.earlier_residual))
        status = ending(
            (((best.residual < tuning.EXACT_RESIDUAL) & over) | noise | repeated, Status.CONVERGED),
            (same | (over & (state.plan.attempt + 1 >= self.attempts)), Status.STALLED),
        )
        return status, over, repeated

    def _conclude(self, task: Task, state: _State, done: Array, limit: int) -> _State:
        """Judge a cooled fit. Then resume the search, begin another attempt, or go on to the final fit."""
        problem, best, plan, record = task.problem, state.best, state.plan, state.record
        data, mask = final_fit.fitted_data(task, state.final), best.mask
        # The soft law lets a mask's mean phase drift, which would count as error.
        if problem.soft is not None and problem.scan is None:
            drift = mean_turn(unit(mask * problem.mask.conj()), abs2(mask) * problem.light_on_masks(best.f))
            mask = jnp.where(problem.soft, mask * drift.conj(), mask)
        status, over, repeated = self._judge(task, state, data.field(mask, best.f))
        kept = tuning.only_margin_gains(plan, problem, state.last.residual)
        status = ending(
            (kept, Status.CONVERGED),
            (status != Status.UNFINISHED, status),
            (_must_cool(problem, done, limit), Status.OUT_OF_STEPS),
        )
        record = record._replace(judged_residual=lax.stop_gradient(best.residual), repeated=repeated, outcome=status)
        residual, far = lax.stop_gradient(state.last.residual), jnp.full_like(task.norm, jnp.inf)

        ended = status != Status.UNFINISHED
        # Under a loose bound, only a start that leans along the constraint's axis keeps the twin away.
        leans = ~ended & ~problem.masks_known & bool(problem.constraint.axis)
        leaning = problem.mask, jnp.roll(record.start, (plan.attempt + 1) * (best.f.size // 7 + 1))
        origin, moved = select(leans, leaning, (mask, best.f)), jnp.bool_(False)
        if problem.scan is None:
            moved, registered = only_if(
                over & ~ended & ~problem.masks_known,
                lambda: register(*lax.stop_gradient((problem, state.last.f, state.last.mask))),
                (moved, origin),
            )
            origin = select(moved, registered, origin)
        lifted = lift(data, *origin)

        resumed = state.paused, tuning.resume(plan, residual), record._replace(cooled_residual=residual)
        # Phases from a third of the way across the detector are as good as random, and need no transform.
        elsewhere = seen_by(data, state.x).impose(jnp.roll(state.x.field, state.x.field.shape[-1] // 3, axis=-1))
        close = (residual < tuning.CLOSE_RESIDUAL) & ~task.limits.needs_prior
        fresh = select(leans | moved, lifted, move(data, state.x, elsewhere - state.x.field))
        restarted = (
            select(close, state.x, fresh),
            tuning.start_attempt(
                jnp.where(problem.masks_known | close | moved, Phase.SEARCH, Phase.NARROW), plan.attempt + 1, far.dtype
            ),
            record._replace(earlier=best.f, earlier_residual=jnp.where(close, far, best.residual), cooled_residual=far),
        )
        finishing = lifted, tuning.start_attempt(Phase.FINAL, plan.attempt, far.dtype), record
        x, plan, record = select(ended, finishing, select(over, restarted, resumed))
        final = select(ended, final_fit.begin(task, state.final, lifted.field, limit), state.final)
        # A shared mask is fitted from the last one, so a new attempt must forget it.
        anew = state.last._replace(mask=select(over & ~close, problem.mask, state.last.mask))
        last = select(ended, best, state.last if problem.scan is None else anew)
        state = state._replace(x=x, last=last, plan=plan, record=record, final=final, judging=jnp.bool_(False))
        return self._with_settings(task, state, done)
