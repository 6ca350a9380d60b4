"""From a finished fit to a result with a verdict. Nothing here changes the image."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from pumjax._core.arithmetic import norm, ratio
from pumjax._core.programs import program, static_program
from pumjax._core.shapes import Field, Masks, Scalar
from pumjax.evidence.ambiguities import ambiguities_of
from pumjax.evidence.causes import followed_advice, likeliest_cause
from pumjax.evidence.error import error_like, error_of, hidden_error, point_of, smooth_error
from pumjax.evidence.fisher import MOST_STEPS
from pumjax.evidence.remainder import frame_by_frame, remainder_of
from pumjax.evidence.result import Result, Verdict
from pumjax.evidence.uniqueness import rivals_of
from pumjax.evidence.verdict import Evidence, verdict_of
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.couplings.modes import shares_of
from pumjax.model.laws.phase_law import phase_spread
from pumjax.problem.parts import data_on
from pumjax.problem.task import Prepared, Task
from pumjax.solvers.fit import Answer, Fit, Status

# Conjugate gradients may take this share of the solver's steps, or the fewest. Those find nine tenths of most errors.
_EFFORT, _FEWEST_STEPS = 1 / 3, 8
_ON_THE_BOUND = 1e-10  # A squared distance on the unit circle.


class _Ranking(NamedTuple):
    """See `Evidence`."""

    residuals: Float[Array, " start"]
    free: Scalar | None
    disagreement: Scalar | None


def result_of(prepared: Prepared, fit: Fit, judged: bool = True, numbers: dict[str, Array] | None = None) -> Result:
    """Return the result of a fit, or of the best of several starts.

    ``numbers`` has the standard deviation of each of the instrument's numbers that were fitted, in the task's units.
    """
    # With the history left out, another limit on the steps needs no new program.
    result = judge(judged, prepared, fit._replace(history=None), numbers or {})  # type: ignore[arg-type]
    history = _of_best(fit.history, result.start_residuals) if fit.steps.ndim else fit.history
    return dataclasses.replace(result, history=history)


@program
def _of_best(values: Array, residuals: Float[Array, " start"]) -> Array:
    return values[jnp.argsort(residuals)[0]]


@static_program(0)
def judge(judged: bool, prepared: Prepared, fit: Fit, numbers: dict[str, Array]) -> Result:
    """Return all of `result_of` but the history."""
    task, units, withheld = prepared

    def field_and_residual(answer: Answer) -> tuple[Field, Scalar]:
        field = task.data.field(answer.estimate)
        return field, task.residual(task.noise.weighted(task.data, answer.floor), field)

    if fit.steps.ndim:
        fields, residuals = jax.vmap(field_and_residual)(fit.answer)
        order, objects = jnp.argsort(residuals), fit.answer.estimate.object  # NaN sorts last.
        fit, field = jax.tree.map(lambda x: x[order[0]], (fit, fields))
        ranked, disagreement = residuals[order], task.object_distance(objects[order[1]], objects[order[0]])
    else:
        field, residual = field_and_residual(fit.answer)
        ranked = residuals = residual[None]
        disagreement = None
    free = free_weighted = None
    if withheld is not None:
        unseen = data_on(task.model, withheld)
        free = ratio(norm(unseen.misfit(field)), unseen.norm)
        free_weighted = ratio(norm(task.noise.weighted(unseen, fit.answer.floor).misfit(field)), unseen.norm)
    fit = fit._replace(status=jnp.where(jnp.isfinite(ranked[0] * units.object), fit.status, Status.NON_FINITE.value))
    x = fit.answer.estimate
    f, mask = units.to_caller(x, task)
    result = Result(
        object=f,
        mask=mask,
        residual=task.residual(task.data, field) if task.noise.has_floor else ranked[0],
        iterations=fit.steps,
        status=fit.status,
        history=fit.history,
        verdict=jnp.where(fit.status == Status.NON_FINITE, np.int32(Verdict.FAILED), np.int32(Verdict.DOUBTFUL)),
        pressed=_pressed(task, lax.stop_gradient(x)),
        whiteness=None,
        start_residuals=residuals,
        disagreement=disagreement,
        free_residual=free,
        mask_spread=mask_spread(task, x) if task.mask.designed else None,
        lit=lit_of(task, x.mask),
        frame_residuals=_frame_residuals(task, field) if task.object.series else None,
        half_turn=task.half_turn_is_open,
        mode_shares=shares_of(x.mask) if task.coupling.mode_count > 1 else None,
        finest_period=fit.answer.smoothing and fit.answer.smoothing.period,
        prior_weight=None if task.object.prior is None else fit.answer.prior_weight,
        ambiguities=ambiguities_of(task),
        followed=followed_advice(task),
    )
    if not judged:
        return result
    ranking = _Ranking(ranked, free_weighted, disagreement)
    return dataclasses.replace(result, **_trust(*lax.stop_gradient((task, fit, field, ranking, numbers, result))))


def lit_of(task: Task, mask: Masks) -> Bool[Array, "*object"]:
    """Mark the pixels of the object that light reached and the detector saw."""
    return jnp.broadcast_to(task.coupling.lit(mask), task.bench.object_shape) & task.bench.sampling().in_view


def mask_spread(task: Task, x: Estimate) -> Scalar:
    """Return the root mean square of the uncertain masks' corrections in units of π, weighted by the light."""
    return phase_spread(x.mask * task.mask.nominal.conj(), task.light_through_masks(x)) / jnp.pi


def _pressed(task: Task, x: Estimate) -> Scalar:
    correction, phase = task.mask.correction(x.mask), task.mask.phase
    gap = (correction.real - phase.edge.real) ** 2 + (jnp.abs(correction.imag) - phase.edge.imag) ** 2
    light = jnp.where(phase.limit < 1, task.light_through_masks(x), 0)
    return ratio(jnp.sum(jnp.where(gap < _ON_THE_BOUND, light, 0)), jnp.sum(light))


def _frame_residuals(task: Task, field: Field) -> Float[Array, " frame"]:
    return frame_by_frame(task.data, task.data.misfit(field), task.bench.object_shape[0])[1]


def _trust(
    task: Task, fit: Fit, field: Field, ranking: _Ranking, numbers: dict[str, Array], result: Result
) -> dict[str, Any]:
    """Return the result's fields that say how far to trust it."""
    answer, data = fit.answer, task.noise.weighted(task.data, fit.answer.floor)
    x = answer.estimate
    spread = mask_spread(task, x) if result.mask_spread is None else result.mask_spread
    if answer.unregularised is not None:
        # A prior trades fit for smoothness, so the model is judged by the fit without it, if there is one.
        field = jnp.where(task.needs_prior, field, task.data.field(answer.unregularised))
    misfit = data.misfit(field)
    point = point_of(task, answer, misfit, spread, result.lit, numbers)  # type: ignore[arg-type]
    steps = jnp.clip(_EFFORT * fit.steps, _FEWEST_STEPS, MOST_STEPS)
    drawn, of_noise = error_like(task, point, misfit, jax.random.key(0), steps)
    remainder, hidden = remainder_of(task, data, misfit, of_noise), hidden_error(task, x.object, spread)
    lit_residual = task.noise.lit_residual(task.data, field)
    if answer.smoothing is None:
        error = jnp.hypot(error_of(task, point, remainder, drawn, of_noise, spread), hidden)
    else:  # The worst frame of a series sets the error.
        worst = _frame_residuals(task, field).max() if task.object.series else lit_residual
        error = smooth_error(task, x.object, worst, answer.smoothing)
    rivals = rivals_of(task, x, spread, remainder.residual)
    residuals, free, disagreement = ranking
    where_lit = lit_residual if task.noise.has_floor else None
    spoiled = task.object.series & remainder.bad_frames.any()
    evidence = Evidence(
        rivals, remainder, error, residuals, answer.repeated, free, disagreement, result.pressed, spoiled, where_lit
    )
    verdict = jnp.where(fit.status == Status.NON_FINITE, Verdict.FAILED.value, verdict_of(evidence, task.object.smooth))
    return {
        "verdict": verdict,
        "cause": likeliest_cause(task, evidence, verdict, fit.status, hidden),
        "error_estimate": error,
        "whiteness": remainder.whiteness,
        "bad_frames": remainder.bad_frames,
        "lit_residual": where_lit,
    }
