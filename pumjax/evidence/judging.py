"""From a finished fit to a result with a verdict. Nothing here changes the image."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from pumjax.arithmetic import norm, ratio
from pumjax.determinacy import determinacy_of
from pumjax.evidence import verdict as evidence
from pumjax.evidence.causes import Signs, likeliest_cause
from pumjax.evidence.gap_error import error_across_gap
from pumjax.evidence.result import Result, Verdict
from pumjax.fit import Answer, Fit, Status
from pumjax.model.misfit import fine_share, whiteness
from pumjax.model.modes import shares_of
from pumjax.parts import data_on
from pumjax.runtime import program
from pumjax.shapes import Field, Masks, Scalar
from pumjax.task import Prepared, Task
from pumjax.unknowns.mask_law import MaskLaw


@program
def judge(prepared: Prepared, fit: Fit) -> Result:
    """Return the result of a fit, or of the best of several starts."""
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
    x, spread = fit.answer.estimate, evidence.mask_spread(task, fit.answer.estimate)
    f, mask = units.to_caller(x, task)
    return Result(
        object=f,
        mask=mask,
        residual=task.residual(task.data, field) if task.noise.has_floor else ranked[0],
        iterations=fit.steps,
        status=fit.status,
        history=fit.history,
        start_residuals=residuals,
        disagreement=disagreement,
        free_residual=free,
        mask_spread=spread if task.mask.designed else None,
        lit=_lit(task, x.mask),
        frame_residuals=ratio(*_frame_norms(task, field)) if task.object.series else None,
        half_turn=task.half_turn_is_open,
        mode_shares=shares_of(x.mask) if task.coupling.mode_count > 1 else None,
        finest_period=fit.answer.smoothing and fit.answer.smoothing.period,
        prior_weight=None if task.object.prior is None else fit.answer.prior_weight,
        **_trust(*lax.stop_gradient((task, fit, field, ranked, free_weighted, disagreement, spread))),
    )


def _lit(task: Task, mask: Masks) -> Bool[Array, "*object"] | None:
    """Mark what light reached in a scan, or what the detector saw where a mask wider than its view had to be found."""
    in_view = task.bench.sampling().in_view
    return in_view if task.object.smooth and in_view is not True else task.coupling.lit(mask)


def _frame_norms(task: Task, field: Field) -> tuple[Float[Array, " frame"], Float[Array, " frame"]]:
    """Return the norms of the misfit and of the data, in the frame of each object of a series."""
    count = task.bench.object_shape[0]
    return jax.vmap(norm)(task.data.misfit(field)[:count]), jax.vmap(norm)(jnp.maximum(task.data.target[:count], 0))


def _trust(
    task: Task,
    fit: Fit,
    field: Field,
    residuals: Float[Array, " start"],
    free: Scalar | None,
    disagreement: Scalar | None,
    spread: Scalar,
) -> dict[str, Any]:
    """Return the result's fields that say how far to trust it. The starts' ``residuals`` rise."""
    answer, data = fit.answer, task.noise.weighted(task.data, fit.answer.floor)
    x, restore, judged = answer.estimate, task.model.propagator.restore, field
    if answer.unregularised is not None:
        # A prior trades fit for smoothness, so the model is judged by the fit without it, if there is one.
        judged = jnp.where(task.needs_prior, field, task.data.field(answer.unregularised))
    residuals = ratio(residuals, residuals[0]) * task.noise.lit_residual(task.data, judged)
    with_dark = task.residual(task.data, judged) if task.noise.has_floor else residuals[0]
    limits, white = evidence.limits_of(task, x.object, spread), whiteness(task.bench, restore(data.misfit(judged)))
    if task.has_unknown_beam:  # Only the fitted beam shows how much the positions overlap.
        as_found = dataclasses.replace(task, mask=MaskLaw(x.mask, task.mask.phase))
        limits = limits._replace(unique=limits.unique & determinacy_of(as_found).unique)
    weight = None if task.object.prior is None else answer.prior_weight
    hidden, pressed = evidence.hidden_error(task, x.object, spread), evidence.pressed(task, x)
    error = evidence.expected_error(limits, residuals[0], with_dark, white, weight)
    error = jnp.hypot(error_across_gap(task, x.object, spread, error), hidden)
    frames = _frame_norms(task, judged) if task.object.series else None
    if answer.smoothing is None:
        rule, bad_frame = evidence.verdict_of, frames is not None and evidence.has_bad_frame(*frames)
    else:  # A steeper object rightly leaves more, so no frame is held to the others. The worst sets the error instead.
        worst = residuals[0] if frames is None else ratio(*frames).max()
        rule, bad_frame = evidence.verdict_of_smooth, False
        error = evidence.smooth_error(task, x.object, worst, answer.smoothing)
    found = evidence.Evidence(residuals, white, error, answer.repeated, free, disagreement, pressed)
    verdict = jnp.minimum(rule(limits, found), jnp.where(bad_frame, Verdict.DOUBTFUL.value, Verdict.GOOD.value))
    verdict = jnp.where(fit.status == Status.NON_FINITE, Verdict.FAILED.value, verdict)
    fine = fine_share(task.bench, restore(data.misfit(field)))
    signs = Signs(fit.status, evidence.too_sparse(limits, x.object), with_dark, fine, hidden, bad_frame)
    return {
        "verdict": verdict,
        "cause": likeliest_cause(task, limits, found, verdict, signs),
        "error_estimate": error,
        "whiteness": white,
        "pressed": pressed,
        "lit_residual": residuals[0] if task.noise.has_floor else None,
    }
