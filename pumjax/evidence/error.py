"""The verdict's third question: how large is the error, if the fit lies in the right basin?"""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, PRNGKeyArray

from pumjax._core import checks
from pumjax._core.arithmetic import abs2, modulus, norm, ratio, root
from pumjax._core.programs import on_host, program
from pumjax._core.shapes import Object, Readings, Scalar
from pumjax.evidence.ambiguities import square_ramp_error
from pumjax.evidence.fisher import Point, drawn_error
from pumjax.evidence.remainder import Remainder
from pumjax.model.instrument import Instrument
from pumjax.problem.task import Prepared, Task
from pumjax.solvers.fit import Answer, Smoothing

# A wrong model errs along what the fit can absorb, so its misfit stands for this many times more error than noise of
# that size would. Nor does it average out over many frames, so the error is at least so many times the residual.
_STRUCTURE_GAIN, _LEAST_STRUCTURE_GAIN = 2, 1.25
_FINE_DETAIL = 0.2  # Of the misfit's power. Detail finer than flat mask pixels leaves so much, and it looks like noise.
_LOCAL_PRIOR = 0.77  # Of the error. The prior adapts to each place, and so beats the linear model's one spectrum.
_RAY_PLACE = 0.3  # Pixels. A near field shows only to within this where a ray has passed a mask with no design.
_EDGE_IN_PHASE = (3, 1)  # The phase's error in radians over the modulus's relative slope, without and with a design.
_LEAST_NOISE = 1e-7  # Of the magnitudes, which a task has scaled to about 1. Single precision leaves this much.


def point_of(
    task: Task, answer: Answer, misfit: Readings, spread: Scalar, lit: Bool[Array, "*object"], numbers: dict[str, Array]
) -> Point:
    """Return what the linear model needs of a fit. The masks' errors have the root mean square ``spread·π``."""
    noise = root(jnp.mean(misfit**2, where=task.data.measured) / task.determinacy.surplus)
    phase = task.mask.phase
    variance = jnp.where(phase.unbounded, (jnp.pi * spread) ** 2, phase.even_variance)
    has_prior = task.object.smooth or (answer.prior_weight is not None and answer.prior_weight > 0)
    floor = task.noise.weighted(task.data, answer.floor).floor
    return Point(answer.estimate, noise + _LEAST_NOISE, variance, lit, has_prior, floor, numbers)


def error_like(
    task: Task, point: Point, misfit: Readings, key: PRNGKeyArray, most_steps: ArrayLike
) -> tuple[Object, Readings]:
    """Return `drawn_error` for noise that has each pixel's misfit for its size. So no law of the noise is assumed."""
    sizes = misfit * ratio(point.noise, root(jnp.mean(misfit**2, where=task.data.measured)))
    return drawn_error(task, point, sizes, key, most_steps)


def error_of(
    task: Task, point: Point, remainder: Remainder, drawn: Object, of_noise: Readings, spread: Scalar
) -> Scalar:
    """Return the relative error, given the error and the misfit that one draw of noise leaves in the linear model."""
    gain = ratio(ratio(norm(drawn), norm(jnp.where(point.lit, point.estimate.object, 0))), norm(of_noise) / task.norm)
    gain *= jnp.where(point.has_prior, _LOCAL_PRIOR, 1)
    of_structure = jnp.maximum(_STRUCTURE_GAIN * gain, _LEAST_STRUCTURE_GAIN)
    structure = jnp.maximum(remainder.structure, _FINE_DETAIL * task.bench.optics.pixelated)
    square_gain = (1 - structure) * gain**2 + structure * of_structure**2
    of_ramp = square_ramp_error(task, point.estimate.object, point.noise, spread)
    return root(square_gain * remainder.residual**2 + of_ramp)


def hidden_error(task: Task, f: Object, spread: Scalar) -> Scalar:
    """Return the error that a misplaced mask leaves in the object and not in the misfit, given the spread."""
    imprint, share = task.coupling.imprint(task.bench.design, f), task.mask.cancelled_share
    # The model has the light that the design's steps cancel, but not what its errors do.
    return imprint if share is None else jnp.hypot(imprint, jnp.pi * spread * root(share / len(task.readings)))


def smooth_error(task: Task, f: Object, residual: Scalar, smoothing: Smoothing) -> Scalar:
    """Return the error of an object that was taken as smooth.

    Three terms join the fit's own. Speckle that it leaves unexplained shows a mask that has moved. The phase takes up
    part of any edge in the modulus. And with no design, a ray is put in the wrong place, and errs by the slope there.
    """
    y, measured, designed = task.data.target, task.data.measured, task.mask.designed
    unexplained = ratio(residual * jnp.mean(y, where=measured), jnp.std(y, where=measured))

    def square_slope(x: Array) -> Scalar:
        down, across = (jnp.mean(abs2(jnp.diff(x, axis=axis))) for axis in (-2, -1))
        return ratio(down + across, jnp.mean(abs2(x)))

    imitated = _EDGE_IN_PHASE[designed] ** 2 * square_slope(modulus(f))
    misplaced = 0 if designed else _RAY_PLACE**2 * square_slope(f)
    return root(smoothing.error**2 + unexplained**2 + imitated + misplaced)


def spreads_of(prepared: Prepared, uncertainty: Instrument | None) -> dict[str, Array]:
    """Return the standard deviation of each of the instrument's numbers that were fitted, in the task's units."""
    if uncertainty is None:
        return {}
    spreads = on_host(program(Instrument.in_units)(uncertainty, prepared.units.data)).numbers
    present = {name: sigma for name, sigma in spreads.items() if name in prepared.task.bench.instrument.numbers}
    return {name: sigma for name, sigma in present.items() if not checks.concrete(sigma) or sigma.any()}
