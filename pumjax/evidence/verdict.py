"""Judging a fit without the truth. docs/methods.md puts the rules in words.

Every limit here trades wrong images called good against right ones called doubtful. They were set on simulated data.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pumjax.arithmetic import abs2, modulus, ratio, root
from pumjax.determinacy import slack_and_weakness
from pumjax.evidence.result import Verdict
from pumjax.fit import Smoothing
from pumjax.model.coupling import Estimate
from pumjax.runtime import when
from pumjax.shapes import Flag, Object, Scalar
from pumjax.task import Task
from pumjax.unknowns.phase_law import phase_spread

_EXACT_RESIDUAL = 0.02  # Times the closed share of the phase circle: no wrong image fitted better than this.
_PLAUSIBLE_RESIDUAL = 0.05  # The same, for an image that may be roughly right.
_ROUNDING_RESIDUAL = 1e-3  # Below this a fit is never failed, however loose the bound.
_NOISY_RESIDUAL = (0.075, 0.01)  # The most noise that cannot hide a wrong image, for the best and weakest mask.
_REFERENCE_FREEDOM = 0.375  # Unknowns for each measured pixel at which those hold. More data bear more noise,
_MAX_NOISE_FACTOR = 3  # up to this many times.
# A fit absorbs the smooth part of the noise, so each least whiteness is a base plus a slope times the freedom.
_NOISE_WHITENESS, _REPEATED_WHITENESS, _PLAUSIBLE_WHITENESS = (0.9, 0.5), (0.7, 0.6), (0.7, 0.9)
_AGREEMENT = 0.1  # Two starts whose objects differ by less have found the same one.
_REPEATED_RESIDUAL = 0.1  # The most that such a fit may leave, if that is nearly noise,
_REPEATED_SHARE = 0.9  # and if it is not, as a share of what noise may leave.
_TWIN_SLACK = 0.55  # Under a looser bound two starts can agree on the twin image, whose misfit has structure.
_LOOSE = 0.7  # Under a looser one still, a little noise hides that structure.
_TWIN_PRESSES = 0.15  # But a twin presses on the bound, with more than this times the closed share of the light.
_CONFLICT, _EQUAL_FIT, _PERFECT_FIT = 0.3, 1.2, 1e-4  # Starts this far apart that fit this alike are two answers.
_TWIN_RESIDUAL = 0.4  # Times the closed share to the power 1.5, which is how a twin's misfit falls.
# To the few pixels of a sparse object, a soft law is as wide as a bound in this range. Within it, the bound is this
# many times the spread found: a wrong answer needs wide errors, and smears its light over more pixels.
_SOFT_SLACKS, _SLACK_PER_SPREAD = (0.75, 0.9), 3
_MAX_ERROR = 0.14  # No image is good whose error is estimated above this.
# The true error over that of an ideal linear fit: where the misfit is noise, where it has structure, and the share of
# a noise's whiteness at which each holds. Structure does not average out over many patterns, hence a least gain.
_ERROR_FACTORS, _ERROR_WHITENESS, _LEAST_GAIN = (2.0, 1.2), (0.7, 1.1), 0.5
_FINE_DETAIL = 1.5  # A pixelated model turns detail finer than its pixels into error, more than into misfit.
_PRIOR_LEAVES = (0.4, 0.65)  # This share of the error, where the prior is needed and where it only denoises.
_SMOOTH_LIKENESS = 0.7  # Of neighbours in an object. A twin or a mixture with one has less.
_NOISE_GAIN = 2.0  # A magnitude shows half of a change of the field.
_FREE_RESIDUAL = (4, 0.02)  # Withheld pixels may fit this many times worse than the others, plus this much.
_DARK_EDGE = 0.01  # Of the mean light. If all objects have an edge this dark, they can shift with an unknown mask.
_BAD_FRAME = (1.5, 0.005)  # A frame stands out if it fits this many times worse than the median, plus this much.
_RAY_PLACE = 0.3  # Pixels. A near field shows only to within this where a ray has passed a mask with no design.
_EDGE_IN_PHASE = (3, 1)  # The phase's error in radians over the modulus's relative slope, without and with a design.
_SMOOTH_FAILURE = 0.3  # A smooth fit that has lost the speckle's shift has its error estimated above this.


class Limits(NamedTuple):
    """What the verdict needs to know of a problem."""

    unique: Flag
    needs_prior: Flag
    freedom: Scalar
    """See `Determinacy`."""
    slack: Scalar
    """The share of the phase circle that the bound leaves open."""
    sparse_slack: Scalar
    """The same, as the pixels of a sparse object feel it."""
    loose: Flag
    """Whether wrong images nearly fit, for that or for a mask of little diversity."""
    max_residual: Scalar
    """The largest residual at which a fit to noisy data can be trusted."""
    surplus: Scalar
    """How many times more noise the data bear for being plenty."""
    model_error: Scalar
    """The residual that the optics' own approximations may leave."""
    contrast: Scalar
    """The share of the speckle's contrast that the detector's defects leave. Less hides a wrong image better."""
    error_gain: Scalar
    """The relative error of an ideal linear fit, over its residual."""


def too_sparse(limits: Limits, f: Object) -> Array:
    """Tell whether a shift or a twin may pass within the bound, by the paper's odds ``pixels · slack^(nonzero/2)``."""
    light = abs2(f)
    nonzero = ratio(jnp.sum(light) ** 2, jnp.sum(light**2))
    return f.size * limits.sparse_slack ** (nonzero / 2) >= 1


def mask_spread(task: Task, x: Estimate) -> Scalar:
    """Return the root mean square of the uncertain masks' corrections in units of π, weighted by the light."""
    return phase_spread(x.mask * task.mask.nominal.conj(), task.light_through_masks(x)) / jnp.pi


def pressed(task: Task, x: Estimate) -> Scalar:
    """Return the share of the light through uncertain mask pixels that passes those on their bound."""
    correction, phase = task.mask.correction(x.mask), task.mask.phase
    gap = (correction.real - phase.edge.real) ** 2 + (jnp.abs(correction.imag) - phase.edge.imag) ** 2
    light = jnp.where(phase.limit < 1, task.light_through_masks(x), 0)
    return ratio(jnp.sum(jnp.where(gap < 1e-10, light, 0)), jnp.sum(light))


def hidden_error(task: Task, f: Object, spread: Scalar) -> Scalar:
    """Return the error that a misplaced mask leaves in the object and not in the misfit, given the `mask_spread`."""
    imprint, share = task.coupling.imprint(task.bench.design, f), task.mask.cancelled_share
    # The model has the light that the design's steps cancel, but not what its errors do.
    return imprint if share is None else jnp.hypot(imprint, jnp.pi * spread * root(share / len(task.readings)))


def limits_of(task: Task, f: Object, spread: Scalar) -> Limits:
    """Return what a fit with this object and this `mask_spread` is held to."""
    facts, phase, sampling = task.determinacy, task.mask.phase, task.bench.sampling()
    # Wide errors that were found without a bound hide wrong images as a loose bound would.
    even = jnp.minimum(math.sqrt(3) * spread, 1)
    slack, weakness = slack_and_weakness(task, facts, jnp.where(phase.unbounded & (even > _LOOSE), even, phase.delta))
    felt = jnp.maximum(slack, jnp.clip(_SLACK_PER_SPREAD * spread, *_SOFT_SLACKS))
    # The weaker the problem, the better a wrong image fits, and the less noise it takes to hide the difference.
    best, weakest = _NOISY_RESIDUAL
    surplus = jnp.clip(jnp.sqrt(_REFERENCE_FREEDOM * sampling.independent / facts.freedom), 1, _MAX_NOISE_FACTOR)
    # A signed object's bound closes two arcs of half the width, and its twin leaves down to a quarter of the misfit.
    twin = _TWIN_RESIDUAL * (1 - slack) ** 1.5 / max(len(task.object.constraint.rays), 1) ** 2
    limits = Limits(
        facts.unique,
        facts.needs_prior,
        facts.freedom,
        slack,
        jnp.where(jnp.any(phase.unbounded) & (slack > 0), felt, slack),
        jnp.maximum(slack, weakness) >= _LOOSE,
        jnp.minimum(best + (weakest - best) * weakness, twin) * surplus,
        surplus,
        jnp.asarray(sampling.model_error, slack.dtype),
        task.contrast,
        root(_NOISE_GAIN * facts.object_freedom) / facts.surplus,
    )
    # A prior settles an ambiguous problem only if the answer is smooth, and a sparse answer may have rivals.
    settled = when(task.needs_prior, lambda: task.object.least_likeness(f) > _SMOOTH_LIKENESS, jnp.bool_(True))
    return limits._replace(unique=limits.unique & settled & ~too_sparse(limits, f) & ~_hides_in_mask(task, f))


def _hides_in_mask(task: Task, f: Object) -> Flag:
    """Tell whether a mask with no design can hide a change of the object that the error estimate does not count.

    In the near field that is the slow part of a phase, and in the far field a shift of objects with a dark edge.
    """
    if task.bench.optics.images and task.coupling.frames_per_object == 1:
        return ~task.mask.known & (not (task.mask.designed or task.object.smooth or task.object.constraint.rays))
    if (unanchored := task.half_turn_is_open) is None or task.coupling.shows_mask_alone:
        return jnp.bool_(False)
    light = abs2(f).sum(axis=0)
    edges = jnp.stack([edge.mean() for edge in (light[0], light[-1], light[:, 0], light[:, -1])])
    return unanchored & (task.object.support is None) & (edges.min() < _DARK_EDGE * light.mean())


def has_bad_frame(misfits: Array, norms: Array) -> Flag:
    """Tell from the norms of each frame's misfit and data whether one stands out, whichever the noise follows."""

    def stands_out(values: Array) -> Array:
        return values > _BAD_FRAME[0] * jnp.sort(values)[(len(values) - 1) // 2]

    residuals = ratio(misfits, norms)
    return jnp.any(stands_out(misfits) & stands_out(residuals) & (residuals > _BAD_FRAME[1]))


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


def _whiter(limits: Limits, white: Array, line: tuple[float, float]) -> Array:
    return white > line[0] + line[1] * limits.freedom


def admits_twin(limits: Limits) -> Array:
    """Tell whether a fit whose misfit has structure may be the twin image, however often it is found."""
    return limits.slack >= _TWIN_SLACK


def is_noise(limits: Limits, white: Array) -> Array:
    """Tell whether a misfit is noise."""
    return _whiter(limits, white, _NOISE_WHITENESS)


def is_nearly_noise(limits: Limits, white: Array) -> Array:
    """Tell whether a misfit is mostly noise."""
    return _whiter(limits, white, _REPEATED_WHITENESS)


def expected_error(
    limits: Limits, residual: Array, with_dark: Array, white: Array, prior_weight: Array | None
) -> Array:
    """Return the object's relative error, if the fit lies in the right basin.

    ``with_dark`` is the residual with the dark pixels. Their read noise reaches the image too.
    """
    share = white / (_NOISE_WHITENESS[0] + _NOISE_WHITENESS[1] * limits.freedom)
    noisy = jnp.clip((share - _ERROR_WHITENESS[0]) / (_ERROR_WHITENESS[1] - _ERROR_WHITENESS[0]), 0, 1)
    structured = _ERROR_FACTORS[0] * jnp.maximum(limits.error_gain, _LEAST_GAIN)
    error = residual / limits.contrast * (noisy * _ERROR_FACTORS[1] * limits.error_gain + (1 - noisy) * structured)
    error = jnp.hypot(error, _ERROR_FACTORS[1] * limits.error_gain * root(with_dark**2 - residual**2))
    error = jnp.where(limits.model_error > 0, _FINE_DETAIL * error, error)
    if prior_weight is None:
        return error
    denoised = jnp.where(limits.needs_prior, _PRIOR_LEAVES[0] * error, _PRIOR_LEAVES[1] * error)
    return jnp.where(prior_weight > 0, denoised, error)


class Evidence(NamedTuple):
    """What is known of a fit."""

    residuals: Array
    """Its own, and then those of the other starts, rising."""
    white: Scalar
    """See `whiteness`."""
    error: Scalar
    """See `expected_error`."""
    repeated: Flag | bool = False
    """Whether the method reached it twice."""
    free: Scalar | None = None
    """The residual of withheld pixels."""
    disagreement: Scalar | None = None
    """With the second-best start."""
    pressed: Scalar | float = 0.0
    """See `pressed`."""

    @property
    def confirmed(self) -> Array:
        """Whether another attempt or start found the same object."""
        return jnp.asarray(self.repeated) | (False if self.disagreement is None else self.disagreement < _AGREEMENT)

    @property
    def contested(self) -> Array:
        """Whether another start found another object that fits as well."""
        if self.disagreement is None:
            return jnp.bool_(False)
        equal = self.residuals[1] < jnp.maximum(_EQUAL_FIT * self.residuals[0], _PERFECT_FIT)
        return equal & ~(self.disagreement < _CONFLICT)

    @property
    def overfitted(self) -> Array:
        """Whether withheld pixels fit far worse than the others."""
        if self.free is None:
            return jnp.bool_(False)
        return ~(self.free < _FREE_RESIDUAL[0] * self.residuals[0] + _FREE_RESIDUAL[1])


def verdict_of_smooth(limits: Limits, fit: Evidence) -> Array:
    """Return the `Verdict` on an object that was taken as smooth. Its error estimate has weighed the misfit already."""
    good = limits.unique & (fit.error < _MAX_ERROR) & ~fit.contested
    return jnp.select([good, fit.error < _SMOOTH_FAILURE], [jnp.int32(Verdict.GOOD), jnp.int32(Verdict.DOUBTFUL)])


def verdict_of(limits: Limits, fit: Evidence) -> Array:
    """Return the `Verdict`."""
    residual, closed = fit.residuals[0], 1 - limits.slack
    felt = residual / limits.contrast
    exact = felt < jnp.minimum(_EXACT_RESIDUAL * closed, limits.max_residual / 2)
    good = exact | (is_noise(limits, fit.white) & (felt < limits.max_residual))
    # A fit that was found twice is the best there is. Known masks leave no wrong fit this close.
    structured = _REPEATED_SHARE * limits.max_residual / jnp.sqrt(limits.surplus) + limits.model_error
    close = jnp.where(
        is_nearly_noise(limits, fit.white),
        felt < _REPEATED_RESIDUAL * limits.surplus,
        (felt < structured) & ~admits_twin(limits),
    )
    good |= (fit.confirmed | (limits.slack == 0)) & ~limits.loose & close
    no_twin = (fit.pressed > 0) & (fit.pressed < _TWIN_PRESSES * closed)  # At 0 there may be no bound to press on.
    good |= fit.confirmed & is_noise(limits, fit.white) & (~limits.loose | no_twin)
    good &= ~fit.overfitted
    small = residual < _PLAUSIBLE_RESIDUAL * closed * limits.surplus + jnp.maximum(
        limits.model_error, _ROUNDING_RESIDUAL
    )
    plausible = _whiter(limits, fit.white, _PLAUSIBLE_WHITENESS) | small
    plausible |= fit.confirmed & ~admits_twin(limits) & (fit.error < _MAX_ERROR)
    return jnp.where(
        good & limits.unique & ~fit.contested & (fit.error < _MAX_ERROR),
        jnp.int32(Verdict.GOOD),
        jnp.where(good | plausible, jnp.int32(Verdict.DOUBTFUL), jnp.int32(Verdict.FAILED)),
    )
