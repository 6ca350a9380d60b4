"""The misfit as a smooth function of object, mask errors and instrument, each scaled to a curvature near 1."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pumjax.arithmetic import abs2, norm, phasor, ratio, root, scale
from pumjax.optics.instrument import Instrument, number_named
from pumjax.optics.interface import Propagator
from pumjax.priors.mask_law import angle
from pumjax.problem import Problem
from pumjax.projections.data import Data, data_of, with_floor
from pumjax.projections.joint import inverse_light
from pumjax.projections.paper import hard_bound, mirror_object

# A width has no slope at zero, so a fit holds the blur's variance, and the weight that a Gaussian on whole pixels
# gives a neighbour.
_LEAST_WIDTH = 1e-8  # In those terms. It changes nothing, and keeps the slope.
_ON_WHOLE_PIXELS = ("crosstalk", "blur_shape")
_MOST_NEIGHBOUR = 0.88  # That of a crosstalk of 2 pixels.
_DAMPING = 0.003  # Times the most light, added to each pixel's under an unknown beam. Dim pixels then move less.
_DIM_BEAM = 1e-3  # The same for the beam's light on the detector.
_LEAST_CONTRAST = 0.05  # Of the patterns about their mean. Less would ask for steps of whole turns.
_SMOOTH_FREQUENCY, _SMOOTH_GAIN = 0.05, 3  # Below this many cycles per pixel a beam's phase moves up to so much faster.
_LEAST_SPREAD = 0.03  # Radians, of errors without a bound. Less would freeze them at a poor start.

Numbers = dict[str, Array]
"""The instrument's fitted numbers, in the terms of the fit."""


def to_fit(name: str, value: Array) -> Array:
    """Return a number in the terms of the fit."""
    if name == "blur":
        return jnp.maximum(value**2, _LEAST_WIDTH)
    if name in _ON_WHOLE_PIXELS:
        return jnp.maximum(jnp.exp(-0.5 / jnp.maximum(value, 0.05) ** 2), _LEAST_WIDTH)
    return jnp.log(value) if name == "exposure" else value


def from_fit(name: str, value: Array) -> Array:
    """Undo `to_fit`, and keep the number within its limits."""
    if name == "blur":
        value = root(jnp.abs(value))
    elif name in _ON_WHOLE_PIXELS:
        value = lax.rsqrt(-2 * jnp.log(jnp.clip(jnp.abs(value), 1e-12, _MOST_NEIGHBOUR)))
    elif name == "exposure":
        value = jnp.exp(value - value.mean())  # A common factor belongs to the object.
    elif number_named(name).part == "scan":
        value = value - value.mean(axis=0, keepdims=True)  # And so does a common shift or blur.
    return value if name in _ON_WHOLE_PIXELS else jnp.clip(value, *number_named(name).limits)


def joined(values: Numbers) -> Numbers:
    """A fit has the two kinds of blur apart, each as a width. Return them as the instrument has them."""
    if "blur" not in values:
        return values
    variance = values["blur"] ** 2 + values["blur_shape"] ** 2
    return values | {"blur": root(variance), "blur_shape": ratio(values["blur_shape"] ** 2, variance)}


def given_values(problem: Problem, names: tuple[str, ...]) -> Numbers:
    """Return the problem's own values, and the ideal ones where it has none."""
    given, real = (problem.instrument or Instrument()).numbers, problem.magnitudes.dtype
    ideal = {
        name: np.full(number_named(name).shape(len(problem.magnitudes)), number_named(name).ideal) for name in names
    }
    values = {name: jnp.asarray(given.get(name, ideal[name]), real) for name in names}
    if "blur" in values:  # Undo `joined`.
        blur, share = values["blur"], values["blur_shape"]
        values |= {"blur": blur * root(1 - share), "blur_shape": blur * root(share)}
    return values


def on_instrument(problem: Problem, numbers: Mapping[str, Array]) -> Problem:
    """Return the problem with these numbers of the fit."""
    values = {name: from_fit(name, value) for name, value in numbers.items()}
    return problem.with_instrument((problem.instrument or Instrument()).with_numbers(joined(values)))


class Estimate(NamedTuple):
    """All unknowns, in the units of the normalised problem."""

    f: Array
    error: Array
    """The masks' phase errors, or under ``free_modulus`` the complex mask itself."""
    numbers: Numbers

    def mask(self, problem: Problem) -> Array:
        """Return the masks, given `on_instrument`."""
        return self.error if problem.free_modulus else problem.mask * phasor(self.error)


def errors_of(problem: Problem, mask: Array) -> Array:
    """Undo `Estimate.mask`."""
    if problem.free_modulus:
        return mask
    return jnp.where(problem.delta > 0, angle(mask * problem.mask.conj()), 0)


class Local(NamedTuple):
    """Changes of the object and of the errors, in units in which each changes the exit waves by about 1."""

    parts: Array
    error: Array
    beam_phase: Array | None
    """Of an unknown beam on the detector. It adds nothing to ``error`` but longer steps. See `_beam_step`."""


class Residuals(NamedTuple):
    """The terms whose squares are minimised."""

    pixels: Array
    """The misfit, 0 where unmeasured."""
    law: Array
    """The errors, weighted by a Gaussian of their spread."""
    excess: Array
    """What they exceed a hard bound by, weighted as the data are."""


class Model(NamedTuple):
    """The misfit around an estimate."""

    problem: Problem
    estimate: Estimate
    noise: Array
    """The root mean square misfit there."""
    object_step: Array
    error_step: Array
    stiffness: Array
    """The weight of `Residuals.law`."""
    beam_step: Array | None = None

    @property
    def origin(self) -> Local:
        """No change."""
        shapes = (2, *self.estimate.f.shape), (*[2] * self.problem.free_modulus, *self.estimate.error.shape)
        parts, error = (jnp.zeros(shape, self.noise.dtype) for shape in shapes)
        return Local(parts, error, None if self.beam_step is None else jnp.zeros_like(self.beam_step))

    def moved(self, local: Local, numbers: Numbers) -> Estimate:
        """Return the estimate after these changes."""
        f = mirror_object(self.problem, self.estimate.f + scale(lax.complex(*local.parts), self.object_step))
        if not self.problem.free_modulus:
            return Estimate(f, self.estimate.error + local.error * self.error_step, numbers)
        beam = self.estimate.error + scale(lax.complex(*local.error), self.error_step)
        if local.beam_phase is not None and self.beam_step is not None:
            optics = _beam_optics(self.problem)
            turn = optics.per_sample(phasor(self.beam_step * _smooth_first(local.beam_phase)))
            beam += optics.pull_back(optics.forward(beam) * (turn - 1))
        return Estimate(f, beam, numbers)

    def residuals(self, local: Local, numbers: Numbers) -> Residuals:
        """Return the residuals after these changes."""
        estimate = self.moved(local, numbers)
        return Residuals(misfit(self.problem, estimate), *self._of_errors(estimate))

    def loss(self, local: Local, numbers: Numbers, fitted: Array) -> Array:
        """Return half the sum of the squared `residuals`, over the ``fitted`` pixels."""
        estimate = self.moved(local, numbers)
        actual = on_instrument(self.problem, numbers)
        pixels = weighted_data(actual).square_distance(
            estimate.mask(actual), estimate.f, fitted, actual.optics.patterns == 1
        )
        return (pixels + sum(jnp.sum(x**2) for x in self._of_errors(estimate))) / 2

    def _of_errors(self, estimate: Estimate) -> tuple[Array, Array]:
        if self.problem.free_modulus:
            return self.stiffness, self.stiffness
        excess = jnp.maximum(jnp.abs(estimate.error) - math.pi * hard_bound(self.problem), 0)
        return self.stiffness * estimate.error, ratio(excess, self.error_step)


def _beam_optics(problem: Problem) -> Propagator:
    return problem.optics.propagator(problem.wave_shape, problem.pattern_shape)


def _beam_step(problem: Problem, beam: Array, step: Array) -> Array | None:
    """Return the step of a beam's phase on the detector, if the beam stays put. ``step`` is that of its values.

    That phase shows only through what the object does to the patterns, so it is as soft as their contrast is low.
    """
    if problem.scan is None or problem.scan.moves_mask or problem.optics.patterns > 1:
        return None
    y, optics = problem.magnitudes, _beam_optics(problem)
    contrast = jnp.maximum(norm(y - y.mean(axis=0, keepdims=True)) / norm(y), _LEAST_CONTRAST)
    light = optics.power(optics.forward(beam))
    return step / contrast * lax.rsqrt(light + _DIM_BEAM * light.max())


def _smooth_first(waves: Array) -> Array:
    """Return a phase on the detector from its Hartley transform, with the smooth part magnified: that shows least."""
    k = [np.fft.fftfreq(side) for side in waves.shape[1:]]
    gain = np.sqrt(1 + 1 / (np.add.outer(k[0] ** 2, k[1] ** 2) / _SMOOTH_FREQUENCY**2 + _SMOOTH_GAIN**-2))
    rows, columns = (np.sin(2 * np.pi * (np.outer(x, range(len(x))) + 1 / 8)) * np.sqrt(2 / len(x)) for x in k)
    rows, columns, gain = (x.astype(waves.dtype) for x in (rows, columns, gain))
    return jnp.einsum("ak,kl,bl->ab", rows, waves[0] * gain, columns)[None]


def weighted_data(problem: Problem) -> Data:
    """Return the data, weighted as counts."""
    return with_floor(problem, data_of(problem))


def misfit(problem: Problem, estimate: Estimate) -> Array:
    """Return the misfit in every measured pixel."""
    actual = on_instrument(problem, estimate.numbers)
    data = weighted_data(actual)
    return data.misfit(data.field(estimate.mask(actual), estimate.f))


def found_spread(problem: Problem, estimate: Estimate) -> Array:
    """Return the root mean square of the uncertain masks' errors."""
    if problem.free_modulus:
        return jnp.ones((), problem.delta.dtype)
    light = abs2(on_instrument(problem, estimate.numbers).mask) * problem.light_on_masks(estimate.f)
    light = jnp.where(problem.delta > 0, light, 0)
    return jnp.maximum(root(ratio(jnp.sum(light * estimate.error**2), jnp.sum(light))), _LEAST_SPREAD)


def model_at(problem: Problem, estimate: Estimate, fitted: Array) -> Model:
    """Set the scales. ``fitted`` marks the pixels that count, in the order of the residuals."""
    noise = root(jnp.mean(misfit(problem, estimate) ** 2, where=fitted))
    if problem.free_modulus:
        lights = problem.light_on_object(estimate.error), problem.light_on_masks(estimate.f)
        on_object, on_mask = (lax.rsqrt((light + _DAMPING * light.max()) / 2) for light in lights)
        beam_step = _beam_step(problem, estimate.error, on_mask.min())
        return Model(problem, estimate, noise, on_object, on_mask, jnp.zeros_like(on_mask), beam_step)
    light = abs2(on_instrument(problem, estimate.numbers).mask) * problem.light_on_masks(estimate.f)
    spread = math.pi * problem.delta / math.sqrt(3)
    if problem.soft is not None:
        spread = jnp.where(problem.soft, found_spread(problem, estimate), spread)
    stiffness = jnp.broadcast_to(ratio(noise * jnp.ones_like(spread), spread), light.shape)
    # Half of a change of the field shows in its magnitude.
    error_step = jnp.where(problem.delta > 0, ratio(jnp.ones_like(light), root(light / 2 + stiffness**2)), 0)
    return Model(problem, estimate, noise, root(2 * inverse_light(problem)), error_step, stiffness)


def thinned(model: Model, stride: int) -> Model:
    """Return the model of every ``stride``-th pattern of a scan, on one device."""
    problem, some = model.problem, slice(None, None, stride)

    def thin(numbers: Numbers) -> Numbers:
        return {name: value[some] if number_named(name).per_pattern else value for name, value in numbers.items()}

    problem = dataclasses.replace(
        problem,
        magnitudes=problem.magnitudes[some],
        valid=None if problem.valid is None else problem.valid[some],
        counts=problem.counts and problem.counts._replace(below_zero=problem.counts.below_zero[some]),
        instrument=problem.instrument and problem.instrument.with_numbers(thin(problem.instrument.numbers)),
        scan=problem.scan and dataclasses.replace(problem.scan, shifts=problem.scan.shifts[some], mesh=None),
    )
    return model._replace(problem=problem, estimate=model.estimate._replace(numbers=thin(model.estimate.numbers)))


def withhold(problem: Problem, withheld: Array) -> Problem:
    """Return the problem without some of its pixels."""
    return dataclasses.replace(problem, valid=~withheld if problem.valid is None else problem.valid & ~withheld)
