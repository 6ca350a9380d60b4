"""A calibration from start to end: a first fit, the rounds, the choice of numbers, and a last fit on those."""

import dataclasses
import functools
import operator
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from pumjax._core import checks
from pumjax._core.arithmetic import select
from pumjax._core.programs import on_host, program, when
from pumjax._core.shapes import Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.instrument import Instrument
from pumjax.problem.record import Problem
from pumjax.problem.task import Prepared, Task, Units, prepare
from pumjax.solvers import frame_numbers as stage
from pumjax.solvers.calibration.candidates import Calibration, Candidate, better
from pumjax.solvers.calibration.focusing import in_focus
from pumjax.solvers.calibration.inference import Inference
from pumjax.solvers.calibration.rounds import keep_supported, none_of, take_rounds
from pumjax.solvers.calibration.tuning import TUNING
from pumjax.solvers.fit import Fit, Status
from pumjax.solvers.fitting import Limits, Start, fit, fit_from, random_start
from pumjax.solvers.linear.descent import Descent, round_from
from pumjax.solvers.linear.model import Numbers, Point, point_of, realise
from pumjax.solvers.loop import Watch
from pumjax.solvers.plan import first_method
from pumjax.solvers.search.method import Joint


class Calibrated(NamedTuple):
    """What a calibration found."""

    prepared: Prepared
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
    flags: dict[str, Any],
    key: PRNGKeyArray,
    holdout: Scalar,
    given_start: Estimate | None,
    watch: Watch,
) -> Calibrated:
    """Fit the numbers that ``flags`` names, in ``count`` rounds or by default as many as gain."""
    prepared = prepare(problem, key, holdout, np.True_)
    work, units = _calibration(prepared, flags), prepared.units
    start = None if given_start is None else program(Units.to_task)(units, given_start, work.task)
    first, sound = _first_fit(work, key, start, watch.counting(0))
    watch.report(0, first.scores.residual)
    refocuses = "gap" in flags and not problem.optics.mask_first
    begun = first
    if refocuses and not problem.hides_gap:
        begun = when(~sound & (not watch.stopped), lambda: better(first, _refitted_in_focus(work, first)), first)
    rounds = take_rounds(work, begun, sound, count, watch)

    def selected() -> tuple[Candidate, Inference, Candidate]:
        best, found = keep_supported(work, rounds.best)
        if work.task.needs_search and first_method(work.task, {}) is None:
            return best, found, first
        # That first fit was only a start, or has moved the positions, and is no fair rival.
        return best, found, work.descended(best.point._replace(numbers=work.given), none_of(work.given))

    untested = Inference(rounds.best.point.numbers, none_of(work.given), work.fitted)
    best, found, rival = when(~rounds.needless & (not watch.stopped), selected, (rounds.best, untested, first))
    # If the withheld pixels fit no better than without calibration, nothing moves.
    helps = (best.scores.free_cost < rival.scores.free_cost) | (rival.scores.free_residual == 0) | watch.stopped
    best = select(helps, best, rival)
    moved: dict[str, Any] = {name: helps & (active > 0).any() for name, active in on_host(found.active).items()}
    point = best.point
    if refocuses and problem.hides_gap:  # Only the prior sees it, and no misfit can judge that.
        point, depth = in_focus(work.whole, point)
        found = found._replace(numbers=found.numbers | {"gap": point.numbers["gap"]})
        found, moved = found._replace(uncertainty=found.uncertainty | {"gap": depth}), moved | {"gap": np.True_}
    point, instrument, uncertainty = _conclude(work, units, problem.instrument, point, found, moved)

    anything_moved = functools.reduce(operator.or_, moved.values())
    task, last = _last_fit(work, point, anything_moved, key, start, watch.counting(rounds.count))
    residuals = rival.scores.plain_residual, best.scores.free_residual
    return Calibrated(Prepared(task, units, None), last, instrument, uncertainty, *residuals)


@program
def _calibration(prepared: Prepared, flags: dict[str, Any]) -> Calibration:
    task, _, withheld = prepared
    assert withheld is not None
    instrument = task.bench.instrument
    given = {name: jnp.maximum(x, instrument.kind(name).least_in_fit) for name, x in _as_stated(task, flags).items()}
    fitted = {name: jnp.full_like(given[name], flag) for name, flag in flags.items()}
    whole = task.with_readings(jnp.maximum(task.readings, withheld))
    return Calibration(task, dataclasses.replace(whole, norm=whole.data.norm), withheld >= 0, given, fitted)


def _as_stated(task: Task, names: Collection[str]) -> Numbers:
    """Return the instrument's own numbers in the terms of a fit, and the ideal ones where it has none."""
    kinds, frames = [task.bench.instrument.kind(name) for name in names], len(task.readings)
    ideal = {kind.name: jnp.full(kind.shape(frames) or (), kind.ideal, task.norm.dtype) for kind in kinds}
    return {kind.name: kind.to_fit(ideal | task.bench.instrument.numbers) for kind in kinds}


def _first_fit(work: Calibration, key: PRNGKeyArray, start: Estimate | None, watch: Watch) -> tuple[Candidate, Any]:
    """Return a first fit, and whether that left only noise with no number moved."""
    task = work.task
    method = first_method(task, {name: value for name, value in work.given.items() if name in stage.NAMES})
    # In the near field a beam's phase shows so faintly that passes find it far later than a descent.
    if method is not None and not (task.has_unknown_beam and task.bench.optics.images):
        answer = fit(method, task, key, start and Start(start), Limits(method.budget), watch=watch).answer
        return work.scored(point_of(task, answer.estimate, work.given | (answer.numbers or {}))), np.False_
    if not task.needs_search:
        start = start or random_start(task, key, np.int32(0))
        first = work.descended(point_of(task, start, work.given), none_of(work.given), TUNING.first_beam_steps)
        return first, np.False_
    limits = Limits(TUNING.first_steps if task.mask.designed else TUNING.first_steps_without_design)
    plain = fit(Joint(), task, key, start and Start(start), limits, watch=watch)
    sound = on_host(plain.status) == np.int32(Status.CONVERGED)
    return work.scored(point_of(task, plain.answer.estimate, work.given)), sound


def _refitted_in_focus(work: Calibration, first: Candidate) -> Candidate:
    point = in_focus(work.task, first.point)[0]
    return work.descended(work.searched(point) if work.task.needs_search else point, work.fitted)


def _last_fit(
    work: Calibration, point: Point, moved: Any, key: PRNGKeyArray, start: Estimate | None, watch: Watch
) -> tuple[Task, Fit]:
    """Fit all pixels with the numbers held still. Returns the task on those numbers too."""
    task, x = realise(work.whole, point)
    if not task.needs_search:
        state = round_from(work.whole, point, none_of(work.given))
        return task, fit_from(Descent(), work.whole, state, Limits(Descent().budget), watch=watch)
    if checks.concrete(moved) and not moved:
        task = work.whole  # The same bench, without the cost of its idle defects.
    calibrated, limits = Start(_allowed(task, x)), Limits(Joint().budget)
    # Start as solve would if nothing moved, or if a descent has let pixels outside the view absorb model error.
    warm = moved & _all_in_view(task)
    afresh = Start(calibrated.estimate, np.False_) if start is None else Start(_allowed(task, start))
    last = fit(Joint(), task, key, select(warm, calibrated, afresh), limits, watch=watch)
    if watch.stopped and not warm:  # A new start that was cut short must not replace a finished fit.
        last = fit(Joint(), task, key, calibrated, limits, watch=watch)
    return task, last


@program
def _allowed(task: Task, x: Estimate) -> Estimate:
    return x._replace(mask=task.mask.clipped(x.mask))


def _all_in_view(task: Task) -> Any:
    in_view = on_host(task.bench).sampling().in_view
    return checks.namespace(in_view).all(in_view)


@program
def _conclude(
    work: Calibration, units: Units, stated: Instrument | None, point: Point, found: Inference, moved: dict[str, Any]
) -> tuple[Point, Instrument, Instrument]:
    """Return the point on the numbers that moved, and in the caller's units its instrument and their uncertainty."""
    stated, unmoved = stated or Instrument(), _as_stated(work.task, moved)
    numbers = {name: jnp.where(moved[name], found.numbers[name], unmoved[name]) for name in moved}
    spreads = {name: jnp.where(moved[name], sigma, 0) for name, sigma in found.uncertainty.items()}
    values, sigmas = {}, {}
    for name, number in numbers.items():
        kind = stated.kind(name)
        changed = functools.reduce(operator.or_, (moved[partner] for partner in kind.partners), moved[name])
        given = stated.numbers.get(name, jnp.full_like(number, kind.ideal))
        values[name] = jnp.where(changed, kind.in_units(kind.from_fit(numbers), 1 / units.data), given)
        sigmas[name] = kind.in_units(kind.uncertainty(numbers, spreads), 1 / units.data)
    uncertainty = jax.tree.map(jnp.zeros_like, stated).with_numbers(sigmas)
    return point._replace(numbers=numbers), stated.with_numbers(values), uncertainty
