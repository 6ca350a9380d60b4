"""`Search`: attempts at a search, restarts and the final fit, as one method."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from pumjax._core.arithmetic import root
from pumjax._core.arrays import first_of, on_host, select, stop_gradient, xp
from pumjax._core.control import when
from pumjax._core.shapes import Count, Flag, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.laws.object_law import USUAL_PRIOR_WEIGHT
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Status
from pumjax.solvers.linear.denoising import denoised_once
from pumjax.solvers.method import Clock, Method, Steps, is_exact
from pumjax.solvers.search import attempt as attempts
from pumjax.solvers.search import final_fit, raar, restarts
from pumjax.solvers.search.attempt import Attempt, Phase, new_attempt, step_settings
from pumjax.solvers.search.final_fit import FinalFit
from pumjax.solvers.search.raar import Candidate, Iterate, Settings, lift, rephased, search_rule
from pumjax.solvers.search.restarts import Assessment, Memory
from pumjax.solvers.search.tuning import TUNING


class _State(NamedTuple):
    x: Iterate
    paused: Iterate
    """Where the search stood when the present probe began."""
    last: Candidate
    best: Candidate
    """The best that a chunk of the search ended on."""
    attempt: Attempt
    memory: Memory
    assessment: Assessment
    """The last one."""
    final: FinalFit
    unit_variance: Scalar
    """See `Task.unit_variance`."""


class _Turn(NamedTuple):
    """A state whose iterate may yet have to be lifted from an estimate. Under ``jit`` all turns share that one lift."""

    state: _State
    origin: Estimate
    lifts: Flag = np.False_


@jax.tree_util.register_static
@dataclass(frozen=True)
class Search(Method):
    """It sets each chunk's step from the residual."""

    attempts: int = 4
    gentle: bool = False
    """Whether to begin with a gentle descent, and keep its fit if that is plausible."""

    @property
    def budget(self) -> int:
        return TUNING.steps_per_attempt * self.attempts

    def init(self, task: Task, start: Estimate, warm: Flag) -> _State:
        final, far = final_fit.waiting(task), task.real.type(np.inf)
        x = lift(task, final.weighting, start)
        first = Candidate(start, when(warm, lambda: task.residual(task.reading(start)), far))
        easy = (task.mask.known & ~task.needs_prior) | warm | self.gentle
        attempt = new_attempt(first_of((easy, Phase.SETTLE), otherwise=Phase.SEARCH), np.int32(0), task.real)
        memory, nothing = (
            Memory(start.object, start.object, far, far, far),
            Assessment(first_of(), np.False_, np.False_),
        )
        return _State(x, x, first, first, attempt, memory, nothing, final, task.unit_variance())

    def advance(self, task: Task, state: _State, clock: Clock) -> tuple[_State, Steps]:
        x, last, steps = raar.advance(task, state.x, state.last.estimate, self._settings(task, state, clock), clock)
        state, clock = state._replace(x=x, last=on_host(last)), clock._replace(done=clock.done + steps.count)
        reviewed = functools.partial(self._review, task, state, clock)
        state, status = when(steps.status == Status.UNFINISHED, reviewed, (state, steps.status))
        return state, steps._replace(status=status)

    def _settings(self, task: Task, state: _State, clock: Clock) -> Settings:
        final, finishing, variance = state.final, state.attempt.phase == Phase.FINAL, state.unit_variance
        beta, misfit = final_fit.beta(task, final, clock.limit), on_host(state.x.misfit)
        first_beta = TUNING.beam_beta if self.gentle else TUNING.settle_beta
        weights, opening, guidance = step_settings(task, state.attempt, first_beta, beta)
        rule = select(finishing, final_fit.phase_rule(task, final, beta), search_rule(task, weights, opening, misfit))
        settings = Settings(final.weighting, weights, rule, guidance * xp.stack([variance, variance, root(variance)]))
        if task.object.prior is None:
            return settings
        noise = xp.where(finishing, final.noise, root(misfit))
        return settings._replace(denoising=_prior_weight(task, final, finishing) * noise * root(variance))

    def _review(self, task: Task, state: _State, clock: Clock) -> tuple[_State, Count]:
        """Look back on a chunk. Returns the state for the next one, and a `Status`."""
        residual, finishing, before = (
            stop_gradient(state.last.residual),
            state.attempt.phase == Phase.FINAL,
            state.final,
        )
        out_of_time, tuned = restarts.out_of_time(task, clock), final_fit.is_tuned(task)
        attempt = attempts.after_chunk(state.attempt, residual, self.chunk, out_of_time)
        taken_in = functools.partial(final_fit.after_chunk, task, before, state.last.estimate, self.chunk, clock.limit)
        final, finished = when(finishing, taken_in, (before, np.False_))
        kept = restarts.keeps_first_fit(task, attempt, residual, self.gentle)
        converged = is_exact(attempt.settled, TUNING.settled_precision) | (kept & (not tuned))
        status = first_of(
            (~clock.may_stop, Status.UNFINISHED), (converged, Status.CONVERGED), (finished, state.assessment.status)
        )
        best = select(~finishing & (residual < state.best.residual), state.last, state.best)
        paused = select(attempt.probe == 0, state.x, state.paused)
        state = state._replace(best=best, attempt=attempt, final=final, paused=paused)

        # A weak weight means a rough object, which the strong trials may have thrown out of its basin.
        weak = before.trials.running & ~final.trials.running & (final.trials.best < USUAL_PRIOR_WEIGHT)
        late = tuned and clock.limit - clock.done <= final_fit.reserved_steps(task, clock.limit)
        cooled = (attempt.cooled | kept | late) & ~finishing & (status == Status.UNFINISHED)
        forced = first_of((kept, Status.CONVERGED), (out_of_time, Status.OUT_OF_STEPS))
        assessed = functools.partial(self._after_cooling, task, state, forced, clock.limit)
        state, origin, lifts = when(cooled, assessed, _Turn(state, best.estimate, weak & ~task.needs_prior))
        return state._replace(x=when(lifts, lambda: lift(task, state.final.weighting, origin), state.x)), status

    def _after_cooling(self, task: Task, state: _State, forced: Count, limit: Count) -> _Turn:
        """Assess a cooled fit. Then resume the search, begin another attempt, or go on to the final fit.

        If the search must end whatever the assessment says, ``forced`` is its `Status`.
        """
        last, best, attempt, reading = state.last, state.best, state.attempt, task.reading(state.best.estimate)
        found = restarts.assess(task, attempt, state.memory, best, reading, last, attempt.number + 1 >= self.attempts)
        status = first_of(
            (forced == Status.CONVERGED, forced), (found.status != Status.UNFINISHED, found.status), (True, forced)
        )
        memory, attempt = state.memory._replace(assessed_residual=best.residual), attempt._replace(probe=np.int32(-1))
        state = state._replace(assessment=found._replace(status=status), memory=memory, attempt=attempt)

        def restarted() -> _Turn:
            new = restarts.restart(task, last, best, attempt.number + 1, memory)
            x = when(new.rephases, lambda: rephased(task.on_device, state.final.weighting, state.x), state.x)
            # A shared mask is fitted from the last one, so a new attempt must forget that.
            mask = xp.where(new.from_origin | new.rephases, new.origin.mask, last.estimate.mask)
            forgotten = last._replace(estimate=last.estimate._replace(mask=mask))
            return _Turn(state._replace(x=x, last=forgotten, attempt=new.attempt, memory=new.memory), *new[:2])

        def finishing() -> _Turn:
            final, begun = (
                final_fit.begin(task, state.final, reading, limit),
                attempt._replace(phase=np.int32(Phase.FINAL)),
            )
            origin = final_fit.without_drift(task, best.estimate)
            return _Turn(state._replace(last=best, attempt=begun, final=final), origin, np.True_)

        resumed = state._replace(x=state.paused, memory=memory._replace(probed_residual=last.residual))
        going_on = status == Status.UNFINISHED
        return when(
            ~going_on, finishing, when(going_on & found.attempt_is_over, restarted, _Turn(resumed, best.estimate))
        )

    def answer(self, task: Task, state: _State) -> Answer:
        # A tuned final fit gives up some residual on purpose. Any other may have been cut short.
        tuned = (state.attempt.phase == Phase.FINAL) & ~state.final.trials.running & final_fit.is_tuned(task)
        estimate = select(tuned | (state.last.residual < state.best.residual), state.last.estimate, state.best.estimate)
        answer = Answer(estimate, state.assessment.repeated, state.final.weighting.floor)
        if task.object.prior is None:
            return answer
        unregularised = select(xp.isfinite(state.best.residual), state.best.estimate, estimate)
        weight = _prior_weight(task, state.final, tuned)
        if task.object.prior.weight is not None:  # A run that ended before its final fit must not drop a stated prior.
            missed = ~(tuned & (state.final.age > 0)) & ~task.needs_prior
            late = when(missed, lambda: denoised_once(task, estimate).estimate, estimate)
            answer, weight = answer._replace(estimate=late), xp.where(missed, task.object.prior.weight, weight)
        return answer._replace(prior_weight=weight, unregularised=unregularised)


def _prior_weight(task: Task, final: FinalFit, finishing: Flag) -> Scalar:
    return xp.where(finishing, final.trials.in_force, xp.where(task.needs_prior, TUNING.search_prior, 0))
