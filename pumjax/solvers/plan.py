"""The plan of a solve: which methods run, and in what order. No other solver asks what kind of bench it has."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from pumjax._core import checks
from pumjax._core.arithmetic import norm
from pumjax._core.arrays import concrete, xp
from pumjax._core.control import when
from pumjax._core.random import Seed
from pumjax._core.shapes import Flag
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.data import MANY_FRAMES
from pumjax.model.defects import Numbers
from pumjax.model.misfit import spectrum_of, whiteness
from pumjax.problem.task import Task
from pumjax.solvers.fit import Fit, Status
from pumjax.solvers.fitting import Start, fit
from pumjax.solvers.frame_numbers import of_the_stage
from pumjax.solvers.linear.descent import Descent
from pumjax.solvers.loop import Limits
from pumjax.solvers.method import Method
from pumjax.solvers.passes import Passes
from pumjax.solvers.search.diffuser import FlatStart
from pumjax.solvers.search.final_fit import is_tuned
from pumjax.solvers.search.method import Search
from pumjax.solvers.search.schedule import Stage, fixed_schedule
from pumjax.solvers.watch import Watch

# With more pixels in all frames, steps cost more than programs, and the passes alone come near the best fit.
_SMALL_PIXELS = 2**19
_DESCENT_STEPS = 500  # After the passes. Noisy frames need up to half as many, and exact ones would take thousands.
_SMOOTH_START_STEPS = 300  # A smooth fit that succeeds seldom takes more.
_STALL_RESIDUAL = 0.05  # Noise alone seldom leaves more,
_NOISE_WHITENESS = 0.9  # and its misfit is whiter than this.
_CLOSE_RESIDUAL = 1e-3  # Below this no search does better, whatever the misfit looks like.
_OPENING_STEPS = 400  # Of the search before a calibration. It only has to tell a sound bench, and give a start.
_OPENING_STEPS_WITHOUT_DESIGN = 3000  # The mask must then be found first, which may take several attempts.
_OPENING_DESCENT_STEPS = 5  # Before any number may move, since a flat object says nothing of them.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Joint:
    """The default method. It fits object and masks together, at one FFT pair for each pattern and step.

    Args:
        schedule: Stages to run as given. By default the method sets its own from the residual.
        attempts: How many times it may start. The first attempt is direct, and later ones use continuation.
    """

    schedule: Sequence[Stage] | None = None
    attempts: int = field(default=4, metadata={"static": True})

    @property
    def budget(self) -> int:
        """The default limit on steps."""
        checks.count("attempts", self.attempts)
        return (Search(self.attempts) if self.schedule is None else fixed_schedule(self.schedule)).budget


class Leg(NamedTuple):
    """One method of a plan. It starts where the leg before it ended."""

    method: Method
    most_steps: int | None = None
    needed: Callable[[Task, Fit], Flag] | None = None
    """Whether to run it after that fit. By default it always runs."""
    smooth: bool = False
    """Whether it takes the object as smooth, although the task does not."""


class Plan(NamedTuple):
    """How to solve a task."""

    legs: list[Leg]
    opening: list[Leg]
    """Those that give a calibration its first fit."""
    search: Search | None
    """None if a descent leads from a first fit to the answer."""
    opens_on_numbers: bool = False
    """Whether the opening's model has all the numbers. Its steps then cost more, but it shares the rounds' programs."""


def plan_for(
    task: Task, *, attempts: int = 4, starts: int = 1, cold: bool = True, numbers: Numbers | None = None
) -> Plan:
    """Return the default plan. A ``cold`` one has no start. Its opening may fit a calibration's ``numbers``."""
    mask, coupling, near_field = task.mask, task.coupling, task.bench.optics.images
    brief = Leg(Descent(), _OPENING_DESCENT_STEPS)
    if task.object.smooth:  # A search would have too few data, and a descent needs none.
        return Plan([Leg(Descent())], [brief], None, True)

    unknown_beam = mask.free_modulus and mask.designed and coupling.frames_per_object > coupling.mask_count
    moving_diffuser = not mask.designed and coupling.shifts_mask and near_field
    many_frames = coupling.mask_count == 1 and coupling.frames_per_object >= MANY_FRAMES
    search = Search(attempts, gentle=unknown_beam)
    if not moving_diffuser and (task.model.detector.mixes_frames or not (many_frames or unknown_beam)):
        # From one frame in the near field, a search would lose the slow part of a phase, and seldom finds a diffuser.
        alone = coupling.frames_per_object == 1 and (task.object.series or coupling.shows_mask_alone)
        has_phase = not task.object.constraint.rays
        before = [Leg(Descent(), _SMOOTH_START_STEPS, smooth=True)] * (cold and alone and near_field and has_phase)
        if unknown_beam:
            return Plan([Leg(search)], [brief], None, True)
        opening = Leg(search, _OPENING_STEPS if mask.designed else _OPENING_STEPS_WITHOUT_DESIGN)
        return Plan([*before, Leg(search)], [*before, opening], search, task.data.target.size <= _SMALL_PIXELS)

    first = FlatStart if moving_diffuser else Passes
    legs, opening = [Leg(first())], Leg(first(of_the_stage(numbers or {})))
    if starts > 1 or is_tuned(task):  # Only the search's final fit finds a prior's weight, a soft law or the noise.
        legs.append(Leg(search))
    else:
        # Under an unknown beam the passes stop short of the best fit.
        descends = unknown_beam and task.data.target.size <= _SMALL_PIXELS
        legs += [Leg(Descent(), _DESCENT_STEPS, _came_to_rest)] * descends + [
            Leg(search, needed=lambda task, found: leaves_more_than_noise(task, found.answer.estimate))
        ]
    if unknown_beam and near_field:  # The beam's phase shows so faintly that passes find it far later than a descent.
        return Plan(legs, [brief], None, True)
    return Plan(legs, [opening], None if unknown_beam or moving_diffuser else search)


def legs_for(task: Task, method: Method | Joint, limits: Limits, starts: int, cold: bool) -> list[Leg]:
    """Return the legs of a caller's method. A fixed count of steps has room only for the last."""
    if not isinstance(method, Joint):
        return [Leg(method.reversible() if limits.fixed else method)]
    if method.schedule is not None:
        return [Leg(fixed_schedule(method.schedule))]
    legs = plan_for(task, attempts=method.attempts, starts=starts, cold=cold).legs
    return [Leg(legs[-1].method)] if limits.fixed else legs


def follow(
    legs: list[Leg], task: Task, seed: Seed, start: Start | None, limits: Limits, watch: Watch, starts: int = 1
) -> Fit:
    """Run the legs within one limit on their steps. Only the last has several starts."""
    leg, *later = legs
    # A leg that only gives another its start must leave that one half of the steps.
    total = limits.steps if limits.fewer is None else limits.fewer
    share = total // 2 if later and later[0].needed is None else total
    if concrete(share) and not share:
        return follow(later, task, seed, start, limits, watch, starts)
    found = _fit_leg(
        leg, task, seed, start, limits._replace(fewer=xp.maximum(share, np.int32(1))), watch, 1 if later else starts
    )
    for leg in later:

        def continued(before: Fit = found, leg: Leg = leg) -> Fit:
            left, start = limits._replace(fewer=total - before.steps), Start(before.answer.estimate)
            inner = watch.counting(before.steps, own_steps=True, kept=functools.partial(_in_turn, before))
            return _in_turn(before, _fit_leg(leg, task, seed, start, left, inner, starts))

        if watch.stopped:
            break
        if leg.needed is None:
            found = continued()
        else:
            is_open = (found.steps < total) & (found.history[-1] > limits.tol)
            found = when(when(is_open, functools.partial(leg.needed, task, found), np.False_), continued, found)
    return found


def _fit_leg(leg: Leg, task: Task, seed: Seed, start: Start | None, limits: Limits, watch: Watch, starts: int) -> Fit:
    own = limits if leg.most_steps is None else limits._replace(fewer=xp.minimum(limits.fewer, leg.most_steps))
    if leg.smooth:
        task = dataclasses.replace(task, object=dataclasses.replace(task.object, smooth=True, prior=None))
    found = fit(leg.method, task, seed, start, own, watch, starts)
    # A leg's own limit is the plan's rule that more steps gain too little.
    by_its_rule = (found.status == Status.OUT_OF_STEPS) & xp.less(own.fewer, limits.fewer)
    return found._replace(status=xp.where(by_its_rule, np.int32(Status.STALLED), found.status))


def _in_turn(first: Fit, second: Fit) -> Fit:
    """Return the second fit, with the steps of both."""
    index = np.arange(len(first.history))
    later = xp.take(second.history, xp.maximum(index - first.steps, 0), axis=-1)
    history = xp.where(
        xp.broadcast_to(index < first.steps, later.shape), xp.broadcast_to(first.history, later.shape), later
    )
    return second._replace(steps=first.steps + second.steps, history=history)


def _came_to_rest(task: Task, found: Fit) -> Flag:
    return (found.status != Status.UNFINISHED) & (found.status != Status.NON_FINITE)


def leaves_more_than_noise(task: Task, x: Estimate) -> Flag:
    """Tell whether another method or model might fit better than this estimate."""
    misfit = task.data.misfit(task.reading(x))
    white = whiteness(task.bench, spectrum_of(task.bench, task.model.propagator.restore(misfit)))
    residual = norm(misfit) / task.norm
    return ~((residual < _STALL_RESIDUAL) & (white > _NOISE_WHITENESS)) & (residual > _CLOSE_RESIDUAL)
