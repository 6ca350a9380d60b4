"""A calibration from start to end: a first fit, the rounds, the choice of numbers, and a last fit on those."""

import functools
import operator
from typing import NamedTuple

import jax
import numpy as np

from pumjax._core.arrays import concrete, in_precision, select, xp
from pumjax._core.control import when
from pumjax._core.random import Seed
from pumjax._core.shapes import Flag, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.instrument import Instrument
from pumjax.problem.record import Problem
from pumjax.problem.task import Task, prepare, withhold
from pumjax.solvers.calibration.candidates import Calibration, Trial, better
from pumjax.solvers.calibration.focusing import in_focus
from pumjax.solvers.calibration.inference import Inference
from pumjax.solvers.calibration.rounds import keep_supported, take_rounds
from pumjax.solvers.calibration.tuning import TUNING
from pumjax.solvers.fit import Fit, Status
from pumjax.solvers.fitting import Start, fit
from pumjax.solvers.linear.descent import Descent
from pumjax.solvers.linear.model import Point, point_of, realise
from pumjax.solvers.linear.numbers import as_stated, on_numbers
from pumjax.solvers.loop import Limits, Watch
from pumjax.solvers.method import Method
from pumjax.solvers.plan import follow, plan_for


class Calibrated(NamedTuple):
    """What a calibration found."""

    task: Task
    """With all pixels, on the instrument that was found."""
    fit: Fit
    instrument: Instrument
    """In the caller's units."""
    uncertainty: Instrument
    residual_before: Scalar
    free_residual: Scalar


def run_calibration(
    count: int | None,
    problem: Problem,
    flags: dict[str, Flag],
    seed: Seed,
    holdout: Scalar,
    given_start: Estimate | None,
    watch: Watch,
) -> Calibrated:
    """Fit the numbers that ``flags`` names, in ``count`` rounds or by default as many as gain."""
    whole = prepare(problem)
    task, instrument = withhold(whole, seed, holdout)[0], whole.bench.instrument
    given = {name: xp.maximum(x, instrument.kind(name).least_in_fit) for name, x in as_stated(task, flags).items()}
    start = None if given_start is None else Start(task.from_caller(given_start))
    plan = plan_for(task, cold=start is None, numbers=given)
    work, searched_first = (
        Calibration(task, whole, given, flags, plan.search is not None),
        plan.opening[-1].method is plan.search,
    )

    if searched_first and task.data.target.size <= TUNING.small_pixels:
        task = on_numbers(task, given)
    limits = Limits(sum(leg.most_steps or leg.method.budget for leg in plan.opening))
    opening = follow(plan.opening, task, seed, start, limits, watch.counting(0))
    first = work.scored(point_of(task, opening.answer.estimate, given | (opening.answer.numbers or {})))
    sound = (opening.status == Status.CONVERGED) & searched_first
    watch.report(0, first.scores.residual)
    refocuses = "gap" in flags and not problem.optics.mask_first
    begun = first
    if refocuses and not problem.hides_gap:
        begun = when(~sound & (not watch.stopped), lambda: better(first, _refitted_in_focus(work, first)), first)
    rounds = take_rounds(work, begun, sound, count, watch)

    def selected() -> tuple[Trial, Inference, Trial]:
        best, found = keep_supported(work, rounds.best)
        # Any other first fit was only a start, or has moved the positions, and is no fair rival.
        return best, found, first if searched_first else work.descended(best.point._replace(numbers=given), {})

    untested = Inference(rounds.best.point.numbers, jax.tree.map(xp.zeros_like, given), flags)
    best, found, rival = when(~rounds.needless & (not watch.stopped), selected, (rounds.best, untested, first))
    # If the withheld pixels fit no better than without calibration, nothing moves.
    helps = (best.scores.free_cost < rival.scores.free_cost) | (rival.scores.free_residual == 0) | watch.stopped
    best = select(helps, best, rival)
    moved, point = {name: helps & active for name, active in found.active.items()}, best.point
    if refocuses and problem.hides_gap:  # Only the prior sees it, and no misfit can judge that.
        point, depth = in_focus(whole, point)
        found = found._replace(numbers=found.numbers | {"gap": point.numbers["gap"]})
        found, moved = found._replace(uncertainty=found.uncertainty | {"gap": depth}), moved | {"gap": np.True_}
    point, *instruments = _conclude(whole, problem.instrument or Instrument(), point, found, moved)

    anything_moved = functools.reduce(operator.or_, moved.values())
    task, last = _last_fit(whole, plan.search, point, anything_moved, seed, start, watch.counting(rounds.count))
    return Calibrated(task, last, *instruments, rival.scores.plain_residual, best.scores.free_residual)  # type: ignore[call-arg]


def _refitted_in_focus(work: Calibration, first: Trial) -> Trial:
    point = in_focus(work.task, first.point)[0]
    return work.descended(work.searched(point) if work.searches else point, work.fitted)


def _last_fit(
    whole: Task, search: Method | None, point: Point, moved: Flag, seed: Seed, start: Start | None, watch: Watch
) -> tuple[Task, Fit]:
    """Fit all pixels with the numbers held still. Returns the task on those numbers too."""
    task, x = realise(whole, point)
    if search is None:
        return task, fit(Descent(), task, seed, Start(x), Limits(Descent().budget), watch)
    if concrete(moved) and not moved:
        task = whole  # The same bench, without the cost of its idle defects.
    calibrated, limits = Start(x._replace(mask=task.mask.clipped(x.mask))), Limits(search.budget)
    # Start as solve would if nothing moved, or if a descent has let pixels outside the view absorb model error.
    warm = moved & task.determinacy.all_in_view
    afresh = Start(calibrated.estimate, np.False_)
    if start is not None:
        afresh = Start(start.estimate._replace(mask=task.mask.clipped(start.estimate.mask)))
    last = fit(search, task, seed, select(warm, calibrated, afresh), limits, watch)
    if watch.stopped and not warm:  # A new start that was cut short must not replace a finished fit.
        last = fit(search, task, seed, calibrated, limits, watch)
    return task, last


def _conclude(
    task: Task, stated: Instrument, point: Point, found: Inference, moved: dict[str, Flag]
) -> tuple[Point, Instrument, Instrument]:
    """Return the point on the numbers that moved, and in the caller's units its instrument and their uncertainty."""
    unmoved, to_caller = as_stated(task, moved), 1 / task.units.data
    numbers = {name: xp.where(moved[name], found.numbers[name], unmoved[name]) for name in moved}
    spreads = {name: xp.where(moved[name], sigma, 0) for name, sigma in found.uncertainty.items()}
    values, sigmas = {}, {}
    for name, number in numbers.items():
        kind = stated.kind(name)
        changed = functools.reduce(operator.or_, (moved[partner] for partner in kind.partners), moved[name])
        given = stated.numbers.get(name, xp.full_like(number, kind.ideal))
        values[name] = xp.where(changed, kind.in_units(kind.from_fit(numbers), to_caller), given)
        sigmas[name] = kind.in_units(kind.uncertainty(numbers, spreads), to_caller)
    uncertainty = jax.tree.map(xp.zeros_like, stated).with_numbers(sigmas)
    return point._replace(numbers=numbers), *in_precision((stated.with_numbers(values), uncertainty), task.real)
