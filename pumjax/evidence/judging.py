"""From a finished fit to a result with a verdict. The image is the same with and without that."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from pumjax._core.arithmetic import norm, ratio, root
from pumjax._core.arrays import first_of, in_precision, stop_gradient, take, xp
from pumjax._core.control import each, when
from pumjax._core.shapes import Array, Flag, Masks, Readings, Scalar
from pumjax.evidence.ambiguities import ambiguities_of
from pumjax.evidence.causes import followed_advice, likeliest_cause
from pumjax.evidence.error import (
    error_like,
    error_of,
    error_shares,
    fisher_of,
    fitted_numbers,
    smooth_error,
)
from pumjax.evidence.fisher import MOST_STEPS
from pumjax.evidence.remainder import frame_by_frame, remainder_of
from pumjax.evidence.result import Result, Verdict
from pumjax.evidence.uniqueness import rivals_of
from pumjax.evidence.verdict import Evidence, too_dim, verdict_of
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.couplings.modes import shares_of
from pumjax.model.data import Data
from pumjax.model.instrument import Instrument
from pumjax.model.laws.phase_law import phase_spread
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Fit, Status, has_finished
from pumjax.solvers.placement import with_marks_removed

# Conjugate gradients may take this share of the solver's steps, or the fewest. Those find nine tenths of most errors.
_EFFORT, _FEWEST_STEPS = 1 / 3, 8
_EXACT, _STEPS_IF_EXACT = 1e-5, 15  # More could raise the estimate of so small a residual, but not to a percent.
_ON_THE_BOUND = 1e-10  # A squared distance on the unit circle.


class _Ranking(NamedTuple):
    """See `Evidence`."""

    residuals: Float[Array, " start"]
    free: Scalar | None
    disagreement: Scalar | None


def result_of(
    task: Task, fit: Fit, judged: bool, withheld: Data | None = None, uncertainty: Instrument | None = None
) -> Result:
    """Return the result of a fit, or of the best of several starts. Its mask has the pattern axis.

    The ``uncertainty`` is that of a calibration.
    """

    def reading_and_residual(answer: Answer) -> tuple[Readings, Scalar]:
        reading = task.reading(answer.estimate)
        return reading, task.residual(reading, answer.floor)

    if np.ndim(fit.steps):
        readings, residuals = each(reading_and_residual, fit.answer)
        order, objects = xp.argsort(residuals), fit.answer.estimate.object  # NaN sorts last.
        fit, reading = jax.tree.map(lambda x: take(x, order[0]), (fit, readings))
        ranked, disagreement = residuals[order], task.object_distance(objects[order[1]], objects[order[0]])
    else:
        reading, residual = reading_and_residual(fit.answer)
        ranked = residuals = residual[None]
        disagreement = None
    free = free_weighted = None
    if withheld is not None:
        free = ratio(norm(withheld.misfit(reading)), withheld.norm)
        free_weighted = ratio(norm(task.noise.weighted(withheld, fit.answer.floor).misfit(reading)), withheld.norm)
    is_finite = xp.isfinite(ranked[0] * task.units.object)
    fit = fit._replace(status=first_of((is_finite, fit.status), otherwise=Status.NON_FINITE))
    spread = mask_spread(task, fit.answer.estimate)
    x, marks = with_marks_removed(task, fit.answer.estimate, reading, np.pi * spread)
    fit, (f, mask) = fit._replace(answer=fit.answer._replace(estimate=x)), task.to_caller(x)
    result = Result(
        object=f,
        mask=mask,
        residual=norm(task.data.misfit(reading)) / task.norm if task.noise.has_floor else ranked[0],
        iterations=fit.steps,
        status=fit.status,
        history=fit.history,
        verdict=first_of((fit.status == Status.NON_FINITE, Verdict.FAILED), otherwise=Verdict.UNJUDGED),
        pressed=_pressed(task, stop_gradient(x)),
        whiteness=None,
        start_residuals=residuals,
        disagreement=disagreement,
        free_residual=free,
        mask_spread=spread if task.mask.designed else None,
        lit=lit_of(task, x.mask),
        frame_residuals=_frame_residuals(task, reading) if task.object.series else None,
        half_turn=task.half_turn_is_open,
        mode_shares=shares_of(x.mask) if task.coupling.mode_count > 1 else None,
        finest_period=fit.answer.smoothing and fit.answer.smoothing.period,
        prior_weight=None if task.object.prior is None else fit.answer.prior_weight,
        ambiguities=ambiguities_of(task),
        followed=followed_advice(task),
    )
    if judged:
        ranking = _Ranking(ranked, free_weighted, disagreement)
        given = task, fit, reading, ranking, fitted_numbers(task, uncertainty), spread, marks, result
        result = dataclasses.replace(result, **_trust(*stop_gradient(given)))
    return in_precision(result, task.real)


def lit_of(task: Task, mask: Masks) -> Bool[Array, "*object"]:
    """Mark the pixels of the object that light reached and the detector saw."""
    return xp.broadcast_to(task.coupling.lit(mask), task.bench.object_shape) & task.bench.sampling().in_view


def mask_spread(task: Task, x: Estimate) -> Scalar:
    """Return the root mean square of the uncertain masks' corrections in units of π, weighted by the light."""
    return phase_spread(x.mask * task.mask.nominal.conj(), task.light_through_masks(x)) / np.pi


def _pressed(task: Task, x: Estimate) -> Scalar:
    correction, phase = task.mask.correction(x.mask), task.mask.phase
    gap = (correction.real - phase.edge.real) ** 2 + (xp.abs(correction.imag) - phase.edge.imag) ** 2
    light = xp.where(phase.limit < 1, task.light_through_masks(x), 0)
    return ratio(xp.sum(xp.where(gap < _ON_THE_BOUND, light, 0)), xp.sum(light))


def _frame_residuals(task: Task, reading: Readings) -> Float[Array, " frame"]:
    return frame_by_frame(task.data, task.data.misfit(reading), task.bench.object_shape[0])[1]


def _trust(
    task: Task,
    fit: Fit,
    reading: Readings,
    ranking: _Ranking,
    fitted: dict[str, Flag],
    spread: Scalar,
    marks: Scalar,
    result: Result,
) -> dict[str, Any]:
    """Return the result's fields that say how far to trust it. ``marks`` is the error from a moved mask."""
    answer, data = fit.answer, task.noise.weighted(task.data, fit.answer.floor)
    x = answer.estimate
    if answer.unregularised is not None:
        # A prior trades fit for smoothness, so the model is judged by the fit without it, if there is one.
        reading = when(~task.needs_prior, functools.partial(task.reading, answer.unregularised), reading)
    misfit = data.misfit(reading)
    fisher = fisher_of(task, answer, misfit, spread, result.lit, fitted)
    most_steps = xp.where(result.residual < _EXACT, _STEPS_IF_EXACT, MOST_STEPS)
    steps = xp.clip(_EFFORT * fit.steps, _FEWEST_STEPS, most_steps)
    drawn, of_noise = error_like(task, fisher, misfit, np.uint32(0), steps)
    remainder = remainder_of(task, data, misfit, of_noise)
    hidden = xp.hypot(marks, task.coupling.imprint(task.bench.design, x.object))
    lit_residual = task.noise.lit_residual(task.data, reading)
    if answer.smoothing is None:
        error = xp.hypot(error_of(task, fisher, remainder, drawn, of_noise, spread), hidden)
        errors = error * error_shares(fisher, drawn) if task.object.series else None
    elif task.object.series:
        errors = smooth_error(task, x.object, _frame_residuals(task, reading), answer.smoothing)
        error = root(xp.mean(errors**2))
    else:
        error, errors = smooth_error(task, x.object, lit_residual, answer.smoothing), None
    if errors is not None:
        remainder = remainder._replace(bad_frames=remainder.bad_frames | too_dim(errors))
    worst, finished = error if errors is None else errors.max(), has_finished(fit.status)
    rivals = rivals_of(task, x, spread, remainder.residual)
    where_lit = lit_residual if task.noise.has_floor else None
    spoiled = task.object.series & remainder.bad_frames.any()
    facts = {"repeated": answer.repeated, "pressed": result.pressed, "spoiled": spoiled, "lit_residual": where_lit}
    evidence = Evidence(rivals, remainder, worst, finished, **ranking._asdict(), **facts)
    verdict = first_of(
        (fit.status != Status.NON_FINITE, verdict_of(evidence, task.object.smooth)), otherwise=Verdict.FAILED
    )
    return {
        "verdict": verdict,
        "cause": likeliest_cause(task, evidence, verdict, hidden),
        "error_estimate": error,
        "frame_errors": errors,
        "whiteness": remainder.whiteness,
        "bad_frames": remainder.bad_frames,
        "lit_residual": where_lit,
    }
