"""The verdict's third question: how large is the error, if the fit lies in the right basin?"""

import numpy as np
from jaxtyping import Bool, Float

from pumjax._core.arithmetic import abs2, mean_where, modulus, norm, ratio, root
from pumjax._core.arrays import concrete, on_host, xp
from pumjax._core.random import Seed
from pumjax._core.shapes import Array, Count, Flag, Object, Readings, Scalar
from pumjax.evidence.ambiguities import square_ramp_error
from pumjax.evidence.fisher import Fisher, drawn_error
from pumjax.evidence.remainder import Remainder
from pumjax.model.instrument import Instrument
from pumjax.model.optics.spectrum import MOST_LINES
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Smoothing
from pumjax.solvers.linear.numbers import as_stated, columns_at

# A wrong model errs along what the fit can absorb, so its misfit stands for this many times more error than noise of
# that size would. Nor does it average out over many frames, so the error is at least so many times the residual.
_STRUCTURE_GAIN, _LEAST_STRUCTURE_GAIN = 2.5, 1.25
_FINE_DETAIL = (
    0.15  # Of the misfit's power. Detail finer than flat mask pixels leaves so much, and it looks like noise.
)
_MISSING_LINES = 0.2  # The same for a spectrum that would need more wavelengths than a model has.
_LOCAL_PRIOR = 0.77  # Of the error. The prior adapts to each place, and so beats the linear model's one spectrum.
_RAY_PLACE = 0.3  # Pixels. A near field shows only to within this where a ray has passed a mask with no design.
_EDGE_IN_PHASE = (3, 1)  # The phase's error in radians over the modulus's relative slope, without and with a design.
_DARKEST = 1e-12  # Of the brightest object's light. It keeps the relative error of a black one finite.
_LEAST_NOISE = 1e-7  # Of the magnitudes, which a task has scaled to about 1. Single precision leaves this much.


def fisher_of(
    task: Task, answer: Answer, misfit: Readings, spread: Scalar, lit: Bool[Array, "*object"], fitted: dict[str, Flag]
) -> Fisher:
    """Return what the linear model needs of a fit. The masks' errors have the root mean square ``spread·π``."""
    noise = root(mean_where(misfit**2, task.data.measured) / task.determinacy.surplus)
    x, phase = answer.estimate, task.mask.phase
    variance = xp.where(phase.unbounded, (np.pi * spread) ** 2, phase.even_variance)
    has_prior = task.object.smooth or (answer.prior_weight is not None and answer.prior_weight > 0)
    floor = task.noise.first_floor if answer.floor is None else answer.floor
    columns = columns_at(task, x, as_stated(task, fitted), fitted, floor) if fitted else None
    return Fisher(x, noise + _LEAST_NOISE, variance, lit, has_prior, floor, columns)


def error_like(task: Task, fisher: Fisher, misfit: Readings, seed: Seed, most_steps: Count) -> tuple[Object, Readings]:
    """Return `drawn_error` for noise that has each pixel's misfit for its size. So no law of the noise is assumed."""
    sizes = misfit * ratio(fisher.noise, root(mean_where(misfit**2, task.data.measured)))
    return drawn_error(task, fisher, sizes, seed, most_steps)


def error_of(
    task: Task, fisher: Fisher, remainder: Remainder, drawn: Object, of_noise: Readings, spread: Scalar
) -> Scalar:
    """Return the relative error, given the error and the misfit that one draw of noise leaves in the linear model."""
    gain = ratio(ratio(norm(drawn), norm(xp.where(fisher.lit, fisher.estimate.object, 0))), norm(of_noise) / task.norm)
    gain = xp.where(fisher.has_prior, _LOCAL_PRIOR * gain, gain)
    of_structure = xp.maximum(_STRUCTURE_GAIN * gain, _LEAST_STRUCTURE_GAIN)
    optics = task.bench.optics
    is_wide = optics.bandwidth is not None and optics.line_count >= MOST_LINES
    structure = xp.maximum(remainder.structure, max(_FINE_DETAIL * bool(optics.pixelated), _MISSING_LINES * is_wide))
    square_gain = (1 - structure) * gain**2 + structure * of_structure**2
    of_ramp = square_ramp_error(task, fisher.estimate.object, fisher.noise, spread)
    return root(square_gain * remainder.residual**2 + of_ramp)


def error_shares(fisher: Fisher, drawn: Object) -> Float[Array, " frame"]:
    """Return the relative error of each object in a series, over that of all together."""
    errors, sizes = (
        abs2(xp.where(fisher.lit, x, 0)).reshape(len(x), -1).sum(axis=1) for x in (drawn, fisher.estimate.object)
    )
    return root(ratio(errors * sizes.sum(), xp.maximum(sizes, _DARKEST * sizes.max()) * errors.sum()))


def smooth_error(task: Task, f: Object, residual: Scalar, smoothing: Smoothing) -> Scalar:
    """Return the error of an object that was taken as smooth.

    Three terms join the fit's own. Speckle that it leaves unexplained shows a mask that has moved. The phase takes up
    part of any edge in the modulus. And with no design, a ray is put in the wrong place, and errs by the slope there.
    """
    y, measured, designed = task.data.target, task.data.measured, task.mask.designed
    mean = mean_where(y, measured)
    unexplained = ratio(residual * mean, root(mean_where((y - mean) ** 2, measured)))

    def square_slope(x: Array) -> Scalar:
        down, across = (xp.mean(abs2(xp.diff(x, axis=axis))) for axis in (-2, -1))
        return ratio(down + across, xp.mean(abs2(x)))

    imitated = _EDGE_IN_PHASE[designed] ** 2 * square_slope(modulus(f))
    misplaced = 0 if designed else _RAY_PLACE**2 * square_slope(f)
    return root(smoothing.error**2 + unexplained**2 + imitated + misplaced)


def fitted_numbers(task: Task, uncertainty: Instrument | None) -> dict[str, Flag]:
    """Flag those of the instrument's numbers that a calibration has moved."""
    instrument = task.bench.instrument
    moved = {name: sigma.any() for name, sigma in on_host(uncertainty or Instrument()).numbers.items()}
    moved = {name: flag for name, flag in moved.items() if name in instrument.numbers and (not concrete(flag) or flag)}
    return moved | {
        partner: moved[name] for name in moved for partner in instrument.kind(name).partners if name < partner
    }
