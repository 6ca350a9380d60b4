"""The joint step under a schedule that the caller has fixed."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pumjax._core import checks
from pumjax._core.arithmetic import root
from pumjax._core.programs import program
from pumjax._core.shapes import Count, Flag, Scalar
from pumjax.model.couplings.coupling import Allowed, Estimate
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer
from pumjax.solvers.method import Clock, Method
from pumjax.solvers.search import raar
from pumjax.solvers.search.raar import Candidate, Iterate, Settings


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
    last: Candidate


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedSchedule(Method):
    """Runs the stages as given, with no guidance, restart or final fit. The last stage goes on for ever."""

    stages: tuple[Stage, ...]

    @property
    def budget(self) -> int:
        return sum(stage.steps for stage in self.stages)

    @property
    def chunk(self) -> int:
        return math.gcd(10, *(stage.steps for stage in self.stages))

    def init(self, task: Task, start: Estimate, warm: Flag) -> _State:
        return _State(*program(raar.first_iterate)(task, start))

    def settings(self, task: Task, state: _State, clock: Clock) -> Settings:
        ends = jnp.cumsum(jnp.array([stage.steps for stage in self.stages]))
        table = jnp.array([(stage.beta, stage.opening, stage.gain) for stage in self.stages], task.norm.dtype)
        beta, opening, gain = table[jnp.sum(ends[:-1] <= clock.done)]
        data, weights = task.noise.weighted(task.data), raar.raar_weights(beta, gain)
        misfit = raar.mean_square_misfit(data, state.x)
        rule = raar.search_rule(task, weights, opening, misfit)
        allowed = Allowed(task.object, task.mask, rule, misfit, task.needs_prior)
        if task.object.prior is None:
            return Settings(data, weights, allowed)
        return Settings(data, weights, allowed, None, task.object.prior_weight * root(misfit * task.unit_variance()))

    def step(self, task: Task, state: _State, settings: Settings) -> tuple[_State, Scalar, Count]:
        x, last = raar.step(task, state.x, state.last.estimate, settings)
        return _State(x, last), last.residual, raar.status_of(last)

    def answer(self, task: Task, state: _State) -> Answer:
        return Answer(state.last.estimate, prior_weight=jnp.asarray(task.object.prior_weight, task.norm.dtype))
