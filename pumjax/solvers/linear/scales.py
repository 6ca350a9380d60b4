"""Units for the changes of object and mask, in which each changes the exit waves by about 1."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from pumjax._core.arithmetic import abs2, angle, einsum, modulus, norm, phasor, ratio, root, scale
from pumjax._core.programs import program
from pumjax._core.shapes import Masks, Object, OnMasks, OnObject, Readings, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.laws.mask_law import MaskLaw
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.laws.smoothness import local_mean
from pumjax.model.optics.interface import Propagator
from pumjax.problem.parts import Parts
from pumjax.problem.task import Task
from pumjax.solvers.linear.smooth import SmoothSteps, smooth_steps
from pumjax.solvers.linear.tuning import TUNING

Penalties = tuple[Array, Array]
"""Two terms whose squares are minimised with the misfit's: the errors under their law, and their excess of a bound."""


class PixelSteps(NamedTuple):
    """For an object whose pixels change one by one."""

    step: OnObject
    smoothing: None = None

    def no_change(self, f: Object) -> Float[Array, "2 *object"]:
        """Return a change of zero."""
        return jnp.zeros((2, *f.shape), self.step.dtype)

    def moved(self, law: ObjectLaw, f: Object, change: Float[Array, "2 *object"]) -> Object:
        """Return the allowed object after a change."""
        return law.mirrored(f + scale(lax.complex(*change), self.step))

    def penalty(self, f: Object) -> Scalar | float:
        """Return what is minimised beside the squared misfit."""
        return 0.0


class PhaseSteps(NamedTuple):
    """For masks of a known modulus, whose phase errors change."""

    step: OnMasks
    stiffness: OnMasks
    """The noise over the errors' spread: the weight of a Gaussian law on them."""

    def no_change(self) -> OnMasks:
        """Return a change of zero."""
        return jnp.zeros_like(self.step)

    def moved(self, errors: OnMasks, change: OnMasks) -> OnMasks:
        """Return the `MaskLaw.errors_of` after a change."""
        return errors + change * self.step

    def penalties(self, law: MaskLaw, errors: OnMasks) -> Penalties:
        """Return the penalties of these errors."""
        return self.stiffness * errors, ratio(law.excess(errors), self.step)


class BeamSteps(NamedTuple):
    """For a mask whose complex values change. `PhaseSteps` describes the methods."""

    step: OnMasks
    pull: Scalar | float = 0.0
    """The weight that holds it near the nominal one, beside that of the data."""
    optics: Propagator | None = None
    far_step: Readings | None = None
    """Of the beam's phase on the detector, if the beam stays put. That adds no freedom, but longer steps."""

    def no_change(self) -> tuple[Array, Array | None]:
        values = jnp.zeros((2, *self.step.shape), self.step.dtype)
        return values, None if self.far_step is None else jnp.zeros_like(self.far_step)

    def moved(self, beam: Masks, change: tuple[Array, Array]) -> Masks:
        values, far_phase = change
        beam = beam + scale(lax.complex(*values), self.step)
        if self.optics is None or self.far_step is None:
            return beam
        turn = self.optics.per_sample(phasor(self.far_step * _smooth_first(far_phase)))
        return beam + self.optics.pull_back(self.optics.forward(beam) * (turn - 1))

    def penalties(self, law: MaskLaw, beam: Masks) -> Penalties:
        excess = law.excess(angle(beam * law.nominal.conj())) * modulus(beam)
        return ratio(root(self.pull * abs2(beam - law.nominal)), self.step), ratio(excess, self.step)


class Scales(NamedTuple):
    """The units around one estimate."""

    noise: Scalar
    """The root mean square misfit there."""
    object: PixelSteps | SmoothSteps
    mask: PhaseSteps | BeamSteps

    @property
    def is_rough(self) -> bool:
        """Whether they give the curvature only roughly."""
        return isinstance(self.mask, BeamSteps) or isinstance(self.object, SmoothSteps)

    @property
    def round_steps(self) -> int:
        """How long they serve."""
        return TUNING.rough_round_steps if self.is_rough else TUNING.round_steps


def found_spread(parts: Parts, x: Estimate) -> Scalar:
    """Return the root mean square of the uncertain masks' phase errors, in radians."""
    light, errors = parts.light_through_masks(x), angle(x.mask * parts.mask.nominal.conj())
    return jnp.maximum(root(ratio(jnp.sum(light * errors**2), jnp.sum(light))), TUNING.least_spread)


@program
def scales_at(task: Task, x: Estimate, misfit: Readings) -> Scales:
    """Return the units around an estimate with this misfit.

    Half of a change of the field shows in its magnitude, hence the halves and doubles in what follows.
    """
    noise = root(jnp.mean(misfit**2, where=task.data.measured))
    on_object = smooth_steps(task, x, noise) if task.object.smooth else _pixel_steps(task, x)
    if not task.mask.free_modulus:
        return Scales(noise, on_object, _phase_steps(task, x, noise))
    step = jnp.where(task.mask.known, 0, _damped_step(task.coupling.light_on_mask(x.object)))
    return Scales(noise, on_object, _beam_steps(task, x.mask, jnp.broadcast_to(step, x.mask.shape)))


def _damped_step(light: Array) -> Array:
    return lax.rsqrt((light + TUNING.beam_damping * light.max()) / 2)


def _pixel_steps(parts: Parts, x: Estimate) -> PixelSteps:
    light = parts.coupling.light_on_object(x.mask)
    if parts.mask.free_modulus:
        return PixelSteps(_damped_step(light))
    # A pixel that a moved mask leaves dim may be bright again before the scales are renewed.
    usual = jnp.where(light > 0, jnp.maximum(light, parts.object.each(local_mean, light)), 0)
    return PixelSteps(root(2 * parts.object.inverse_illumination(usual)))


def _phase_steps(parts: Parts, x: Estimate, noise: Scalar) -> PhaseSteps:
    phase, light = parts.mask.phase, abs2(x.mask) * parts.coupling.light_on_mask(x.object)
    spread = jnp.where(phase.unbounded, found_spread(parts, x), math.pi * phase.delta / math.sqrt(3))
    stiffness = jnp.broadcast_to(ratio(noise * jnp.ones_like(spread), spread), light.shape)
    return PhaseSteps(
        jnp.where(phase.delta > 0, ratio(jnp.ones_like(light), root(light / 2 + stiffness**2)), 0), stiffness
    )


def _beam_steps(parts: Parts, beam: Masks, step: OnMasks) -> BeamSteps:
    """A beam's phase on the detector shows only through what the object does to the frames, so it is as soft as
    their contrast is low."""
    bench = parts.bench
    if not bench.coupling.shifts_object or bench.optics.patterns > 1:
        return BeamSteps(step, TUNING.mask_pull * (parts.object.smooth and not parts.mask.designed))
    optics, measured = bench.optics.propagator(beam.shape[1:], bench.pattern_shape), parts.readings >= 0
    y = jnp.maximum(parts.readings, 0)
    mean = ratio(y.sum(axis=0, keepdims=True), measured.sum(axis=0, keepdims=True, dtype=y.dtype))
    contrast = jnp.maximum(norm(jnp.where(measured, y - mean, 0)) / norm(y), TUNING.least_contrast)
    light = optics.power(optics.forward(beam)).sum(axis=0, keepdims=True)
    return BeamSteps(
        step, 0.0, optics, step.min() / contrast * lax.rsqrt(light + TUNING.far_beam_damping * light.max())
    )


def _smooth_first(spectrum: Float[Array, "1 y x"]) -> Float[Array, "1 y x"]:
    """Return a phase on the detector from its Hartley transform, with the smooth part magnified."""
    k = [np.fft.fftfreq(side) for side in spectrum.shape[1:]]
    square = np.add.outer(k[0] ** 2, k[1] ** 2) / TUNING.smooth_frequency**2
    gain = np.sqrt(1 + 1 / (square + TUNING.smooth_gain**-2))
    rows, columns = (np.sin(2 * np.pi * (np.outer(x, range(len(x))) + 1 / 8)) * np.sqrt(2 / len(x)) for x in k)
    rows, columns, gain = (x.astype(spectrum.dtype) for x in (rows, columns, gain))
    return einsum("ak,kl,bl->ab", rows, spectrum[0] * gain, columns)[None]
