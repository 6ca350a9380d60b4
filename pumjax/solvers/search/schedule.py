"""The joint step under a schedule that the caller has fixed."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from pumjax._core import checks
from pumjax._core.arithmetic import root
from pumjax._core.arrays import first_of, on_host, take, xp
from pumjax._core.shapes import Flag
from pumjax.model.couplings.coupling import Estimate
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Status
from pumjax.solvers.method import Clock, Method, Steps
from pumjax.solvers.search import raar
from pumjax.solvers.search.raar import Iterate, Settings, first_weighting, raar_weights, search_rule


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stage:
    """Some steps of the joint method at fixed settings, for ``Joint(schedule=[...])``.

    All but ``steps`` may be traced, so a schedule can be learned by gradient.
    """

    steps: int = field(metadata={"static": True})
    beta: ArrayLike
    """The relaxation: near 1 to search, near 0.5 to settle on noisy data."""
    opening: ArrayLike = 1.0
    """The share of the mask's bound that is in force."""
    gain: ArrayLike = 1.0
    """The overshoot on the projected waves. Only 1 has the solution as a fixed point."""

    def check(self) -> None:
        """Refuse settings out of range."""
        checks.count("a stage's steps", self.steps)
        for name, high in (("beta", 1), ("opening", 1), ("gain", 2)):
            checks.between(f"a stage's {name}", getattr(self, name), 0, high)


class _State(NamedTuple):
    x: Iterate
    last: Estimate


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedSchedule(Method):
    """Runs the stages as given, with no guidance, restart or final fit. The last stage goes on for ever."""

    stages: tuple[Stage, ...]

    @property
    def budget(self) -> int:
        return sum(stage.steps for stage in self.stages)

    def most_chunks(self, steps: int) -> int:
        return super().most_chunks(steps) + sum(stage.steps % self.chunk > 0 for stage in self.stages[:-1])

    def init(self, task: Task, start: Estimate, warm: Flag) -> _State:
        return _State(raar.lift(task, first_weighting(task), start), start)

    def advance(self, task: Task, state: _State, clock: Clock) -> tuple[_State, Steps]:
        ends = np.cumsum([stage.steps for stage in self.stages], dtype=np.int32)
        ends[-1] = np.iinfo(np.int32).max
        index, misfit = xp.sum(ends <= clock.done), on_host(state.x.misfit)
        table = xp.asarray([(stage.beta, stage.opening, stage.gain) for stage in self.stages], task.real)
        beta, opening, gain = take(table, index)
        weights, denoising = raar_weights(beta, gain), 0.0
        if task.object.prior is not None:
            denoising = task.object.prior_weight * root(misfit * task.unit_variance())
        rule = search_rule(task, weights, opening, misfit)
        settings = Settings(first_weighting(task), weights, rule, np.zeros(3), denoising)
        in_stage = clock._replace(limit=xp.minimum(clock.limit, take(ends, index)))
        x, last, steps = raar.advance(task, *state, settings, in_stage)
        goes_on = (steps.status == Status.OUT_OF_STEPS) & (in_stage.limit < clock.limit)
        return _State(x, last.estimate), steps._replace(status=first_of((~goes_on, steps.status)))

    def answer(self, task: Task, state: _State) -> Answer:
        return Answer(state.last, prior_weight=task.object.prior_weight)


def fixed_schedule(stages: Sequence[Stage]) -> FixedSchedule:
    """Check a caller's schedule."""
    if not stages or not all(isinstance(stage, Stage) for stage in stages):
        raise ValueError(f"schedule is {stages!r}. Give a list such as [Stage(200, beta=0.99)].")
    for stage in stages:
        stage.check()
    return FixedSchedule(tuple(stages))
