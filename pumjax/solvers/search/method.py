"""`Joint`: the search, its restarts and the final fit, as one method."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pumjax._core import checks
from pumjax._core.arithmetic import root, select
from pumjax._core.programs import on_host, program, when
from pumjax._core.shapes import Count, Flag, Scalar
from pumjax.model.couplings.coupling import Allowed, Estimate
from pumjax.model.laws.object_law import USUAL_PRIOR_WEIGHT
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Status
from pumjax.solvers.method import Clock, Method, ending
from pumjax.solvers.search import attempt as search
from pumjax.solvers.search import final_fit, raar, restarts
from pumjax.solvers.search.attempt import Phase, Search
from pumjax.solvers.search.final_fit import FinalFit
from pumjax.solvers.search.raar import Candidate, Iterate, Settings
from pumjax.solvers.search.restarts import Assessment, Memory
from pumjax.solvers.search.schedule import FixedSchedule, Stage
from pumjax.solvers.search.tuning import TUNING


class _State(NamedTuple):
    x: Iterate
    paused: Iterate
    """Where the search stood when the present probe began."""
    last: Candidate
    best: Candidate
    """The best that a chunk of the search ended on."""
    search: Search
    memory: Memory
    assessment: Assessment
    """The last one."""
    final: FinalFit
    must_assess: Flag
    must_return_to_best: Flag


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
        return TUNING.steps_per_attempt * self.attempts if self.schedule is None else self.variant(False).budget

    def variant(self, reversible: bool) -> Method:
        if self.schedule is None:
            return self
        if not self.schedule or not all(isinstance(stage, Stage) for stage in self.schedule):
            raise ValueError(f"schedule is {self.schedule!r}. Give a list such as [Stage(200, beta=0.99)].")
        for stage in self.schedule:
            stage.check()
        return FixedSchedule(tuple(self.schedule))

    @program
    def init(self, task: Task, start: Estimate, warm: Flag) -> _State:
        x, first = raar.first_iterate(task, start)
        easy = (task.mask.known & ~task.needs_prior) | warm | task.has_unknown_beam
        attempt = search.new_attempt(jnp.where(easy, Phase.SETTLE.value, Phase.SEARCH.value), 0, task.norm.dtype)
        far, no = jnp.full_like(task.norm, jnp.inf), jnp.bool_(False)
        memory = Memory(start.object, start.object, far, far, far)
        return _State(
            x, x, first, first, attempt, memory, Assessment(ending(), no, no), final_fit.waiting(task), no, no
        )

    def settings(self, task: Task, state: _State, clock: Clock) -> Settings:
        final, finishing = state.final, state.search.phase == Phase.FINAL
        data, beta = final_fit.fitted_data(task, final), final_fit.beta(task, final, clock.limit)
        weights, opening, guidance = search.step_settings(task, state.search, beta)
        misfit, variance = raar.mean_square_misfit(data, state.x), task.unit_variance()
        rules = final_fit.phase_rule(task, final, beta), raar.search_rule(task, weights, opening, misfit)
        allowed = Allowed(task.object, task.mask, select(finishing, *rules), misfit, task.needs_prior)
        settings = Settings(data, weights, allowed, guidance * jnp.stack([variance, variance, root(variance)]))
        if task.object.prior is None:
            return settings
        noise = jnp.where(finishing, final.noise, root(misfit))
        return settings._replace(denoising=_prior_weight(task, final, finishing) * noise * root(variance))

    def step(self, task: Task, state: _State, settings: Settings) -> tuple[_State, Scalar, Count]:
        x, last = raar.step(task, state.x, state.last.estimate, settings)
        return state._replace(x=x, last=last), last.residual, raar.status_of(last)

    def review(self, task: Task, state: _State, clock: Clock) -> tuple[_State, Count]:
        residual, finishing = lax.stop_gradient(state.last.residual), state.search.phase == Phase.FINAL
        attempt = search.after_chunk(state.search, residual, self.chunk, restarts.out_of_time(task, clock))
        final, finished = when(
            finishing,
            lambda: final_fit.after_chunk(task, state.final, state.last.estimate, self.chunk, clock.limit),
            (state.final, jnp.bool_(False)),
        )
        exact = attempt.settled < TUNING.settled_precision * jnp.finfo(residual.dtype).eps
        kept, tuned = restarts.keeps_first_fit(task, attempt, residual), final_fit.is_tuned(task)
        late = tuned and clock.limit - clock.done <= final_fit.reserved_steps(task, clock.limit)
        # A weak weight means a rough object, which the strong trials may have thrown out of its basin.
        weak = state.final.trials.running & ~final.trials.running & (final.trials.best < USUAL_PRIOR_WEIGHT)
        state = state._replace(
            best=select(~finishing & (residual < state.best.residual), state.last, state.best),
            search=attempt,
            final=final,
            must_assess=(attempt.cooled | kept | late) & ~finishing,
            must_return_to_best=weak & ~task.needs_prior,
        )
        return state, ending((exact | (kept & (not tuned)), Status.CONVERGED), (finished, state.assessment.status))

    def stage_is_over(self, state: _State) -> Flag:
        return state.must_assess | state.must_return_to_best | (state.search.probe == 0)

    def between_stages(self, task: Task, state: _State, clock: Clock) -> _State:
        probe, must_return, must_assess = on_host((state.search.probe, state.must_return_to_best, state.must_assess))
        state = state._replace(paused=select(probe == 0, state.x, state.paused))
        if task.object.prior is not None:
            state = when(must_return, lambda: state._replace(x=_lifted(task, state.final, state.best.estimate)), state)
        return when(must_assess, lambda: self._after_cooling(task, state, clock), state)

    def _after_cooling(self, task: Task, state: _State, clock: Clock) -> _State:
        """Assess a cooled fit. Then resume the search, begin another attempt, or go on to the final fit."""
        last, best, memory, attempt = state.last, state.best, state.memory, on_host(state.search.attempt)
        change = when(attempt > 0, lambda: restarts.object_change(task, memory, last), task.norm.dtype.type(np.inf))
        found = restarts.assess(task, state.search, memory, best, last.residual, change, np.int32(self.attempts), clock)
        state = state._replace(assessment=found, memory=memory._replace(assessed_residual=best.residual))

        def resumed() -> _State:
            remembered = state.memory._replace(probed_residual=last.residual)
            return state._replace(x=state.paused, search=state.search._replace(probe=np.int32(-1)), memory=remembered)

        def restarted() -> _State:
            x, fit, attempt, remembered = restarts.restart(task, state.x, last, best, state.search, state.memory)
            return state._replace(x=x, last=fit, search=attempt, memory=remembered)

        def finishing() -> _State:
            x, final = final_fit.begin(task, state.final, best.estimate, clock.limit)
            attempt = state.search._replace(phase=np.int32(Phase.FINAL), probe=np.int32(-1))
            return state._replace(x=x, last=best, search=attempt, final=final)

        status, over, _ = on_host(found)
        going_on = status == np.int32(Status.UNFINISHED)
        return when(~going_on, finishing, when(going_on & over, restarted, when(going_on & ~over, resumed, state)))

    def answer(self, task: Task, state: _State) -> Answer:
        # A tuned final fit gives up some residual on purpose. Any other may have been cut short.
        tuned = (state.search.phase == Phase.FINAL) & ~state.final.trials.running & final_fit.is_tuned(task)
        estimate = select(tuned | (state.last.residual < state.best.residual), state.last.estimate, state.best.estimate)
        if task.object.prior is None:
            return Answer(estimate, state.assessment.repeated, state.final.floor)
        weight = _prior_weight(task, state.final, tuned)
        return Answer(estimate, state.assessment.repeated, state.final.floor, weight, state.best.estimate)


def _prior_weight(task: Task, final: FinalFit, finishing: Flag) -> Scalar:
    return jnp.where(finishing, final.trials.in_force, jnp.where(task.needs_prior, TUNING.search_prior, 0))


@program
def _lifted(task: Task, final: FinalFit, estimate: Estimate) -> Iterate:
    return raar.lift(final_fit.fitted_data(task, final), estimate)
