"""A calibration from start to end: a first fit, the rounds, the choice of numbers, and a last fit on those."""

import functools
import operator
from typing import Any, NamedTuple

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
from pumjax.solvers.calibration.rounds import Rounds, keep_supported, take_rounds
from pumjax.solvers.fit import Answer, Fit, Status
from pumjax.solvers.fitting import Start, fit
from pumjax.solvers.linear.descent import Descent
from pumjax.solvers.linear.model import Point, point_of, realise
from pumjax.solvers.linear.numbers import as_stated, on_numbers
from pumjax.solvers.loop import Limits
from pumjax.solvers.method import Method
from pumjax.solvers.plan import follow, plan_for
from pumjax.solvers.watch import Watch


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
    reached: dict[str, Any] | None = None
    """See `Result.reached`."""


def run_calibration(
    count: int | None,
    problem: Problem,
    flags: dict[str, Flag],
    seed: Seed,
    holdout: Scalar,
    given_start: Estimate | None,
    watch: Watch,
    reached: dict[str, Any] | None = None,
) -> Calibrated:
    """Fit the numbers that ``flags`` names, in ``count`` rounds or by default as many as gain.

    With the start of an unfinished calibration comes the round that it has ``reached``.
    """
    whole = prepare(problem)
    task, instrument = withhold(whole, seed, holdout)[0], whole.bench.instrument
    given = {name: xp.maximum(x, instrument.kind(name).least_in_fit) for name, x in as_stated(task, flags).items()}
    start = None if given_start is None else Start(task.from_caller(given_start))
    plan = plan_for(task, cold=start is None, numbers=given)
    work = Calibration(task, whole, given, flags, plan.search is not None)
    searched_first = plan.opening[-1].method is plan.search
    task = on_numbers(task, given) if plan.opens_on_numbers else task
    limits = Limits(sum(leg.most_steps or leg.method.budget for leg in plan.opening))

    def after_opening(opening: Fit) -> Calibrated:
        return _so_far(whole, problem, work.scored(point_of(task, opening.answer.estimate, given)))

    earlier = _earlier_rounds(work, given_start, reached or {})
    # A checkpoint of the opening must not replace one of later rounds.
    opening = follow(
        plan.opening, task, seed, start, limits, watch.counting(0, kept=None if earlier else after_opening)
    )
    first = work.scored(point_of(task, opening.answer.estimate, given | (opening.answer.numbers or {})))
    sound = (opening.status == Status.CONVERGED) & searched_first
    watch.report(0, first.scores.residual)
    refocuses = "gap" in flags and not problem.optics.mask_first
    begun = first
    if refocuses and not problem.hides_gap and not earlier:
        begun = when(~sound & (not watch.stopped), lambda: better(first, _refitted_in_focus(work, first)), first)

    def after(rounds: Rounds) -> Calibrated:
        return _so_far(whole, problem, rounds.best, rounds)

    opened = earlier or not watch.stopped
    rounds = take_rounds(work, begun, sound, count, watch.keeping(after), earlier)
    if watch.stopped:
        return after(rounds) if opened else _so_far(whole, problem, first)

    def selected() -> tuple[Trial, Inference, Trial]:
        best, found = keep_supported(work, rounds.best)
        # Any other first fit was only a start, or has moved the positions, and is no fair rival.
        return best, found, first if searched_first else work.descended(best.point._replace(numbers=given), {})

    untested = Inference(rounds.best.point.numbers, jax.tree.map(xp.zeros_like, given), flags)
    best, found, rival = when(~rounds.needless, selected, (rounds.best, untested, first))
    # If the withheld pixels fit no better than without calibration, nothing moves.
    helps = (best.scores.free_cost < rival.scores.free_cost) | (rival.scores.free_residual == 0)
    best = select(helps, best, rival)
    moved, point = {name: helps & active for name, active in found.active.items()}, best.point
    if refocuses and problem.hides_gap:  # Only the prior sees it, and no misfit can judge that.
        point, depth = in_focus(whole, point)
        found = found._replace(numbers=found.numbers | {"gap": point.numbers["gap"]})
        found, moved = found._replace(uncertainty=found.uncertainty | {"gap": depth}), moved | {"gap": np.True_}
    point, instrument, uncertainty = _conclude(whole, problem.instrument or Instrument(), point, found, moved)

    anything_moved = functools.reduce(operator.or_, moved.values())
    last_watch = watch.counting(rounds.count, kept=lambda _: after(rounds))
    task, last = _last_fit(whole, plan.search, point, anything_moved, seed, start, last_watch)
    if watch.stopped and last.status == Status.UNFINISHED:
        return after(rounds)
    return Calibrated(task, last, instrument, uncertainty, rival.scores.plain_residual, best.scores.free_residual)


def _so_far(whole: Task, problem: Problem, best: Trial, rounds: Rounds | None = None) -> Calibrated:
    """Return an unfinished calibration. Its numbers are untested, and have no uncertainty yet."""
    numbers, moved = best.point.numbers, dict.fromkeys(best.point.numbers, np.bool_(rounds is not None))
    untested = Inference(numbers, jax.tree.map(np.zeros_like, numbers), moved)
    point, instrument, uncertainty = _conclude(whole, problem.instrument or Instrument(), best.point, untested, moved)
    (task, x), residual = realise(whole, point), best.scores.plain_residual
    found = Fit(Answer(x), np.int32(1), np.int32(Status.UNFINISHED), residual[None])
    reached = None
    if rounds is not None:
        reached = {"round": rounds.count, "misses": rounds.misses, "needless": rounds.needless}
        reached |= {f"fitted {name}": x for name, x in numbers.items()}
    return Calibrated(task, found, instrument, uncertainty, residual, best.scores.free_residual, reached)


def _earlier_rounds(work: Calibration, start: Estimate | None, reached: dict[str, Any]) -> Rounds | None:
    """Undo `_so_far`, if the same numbers are to be fitted."""
    numbers = {name.removeprefix("fitted "): x for name, x in reached.items() if name.startswith("fitted ")}
    if start is None or "round" not in reached or jax.tree.map(np.shape, numbers) != jax.tree.map(np.shape, work.given):
        return None
    task = on_numbers(work.task, numbers)
    best = work.scored(point_of(task, task.from_caller(start), numbers))
    return Rounds(best, best.point, reached["round"], reached["misses"], reached["needless"])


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
    return task, fit(search, task, seed, select(warm, calibrated, afresh), limits, watch)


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
