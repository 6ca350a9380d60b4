"""Units for the changes of object and mask, in which each changes the exit waves by about 1."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from pumjax.arithmetic import abs2, angle, einsum, modulus, norm, phasor, ratio, root, scale
from pumjax.model.coupling import Estimate
from pumjax.optics.interface import Propagator
from pumjax.parts import Parts
from pumjax.runtime import program
from pumjax.shapes import Masks, OnMasks, OnObject, Readings, Scalar
from pumjax.solvers.descent.tuning import TUNING
from pumjax.unknowns.mask_law import MaskLaw
from pumjax.unknowns.smoothness import local_mean

Penalties = tuple[Array, Array]
"""Two terms whose squares are minimised with the misfit's: the errors under their law, and their excess of a bound."""


class PhaseSteps(NamedTuple):
    """For masks of a known modulus, whose phase errors change."""

    step: OnMasks
    stiffness: OnMasks
    """The noise over the errors' spread: the weight of a Gaussian law on them."""

    @property
    def round_steps(self) -> int:
        """How long these scales serve."""
        return TUNING.round_steps

    @property
    def is_rough(self) -> bool:
        """Whether they give the curvature only roughly."""
        return False

    def no_change(self) -> OnMasks:
        """Return a change of zero."""
        return jnp.zeros_like(self.step)

    def moved(self, errors: OnMasks, change: OnMasks) -> OnMasks:
        """Return the `MaskLaw.errors_of` after a change."""
        return errors + change * self.step

    def penalties(self, law: MaskLaw, errors: OnMasks) -> Penalties:
        """Return the penalties of these errors."""
        return self.stiffness * errors, ratio(_excess(law, errors), self.step)


class BeamSteps(NamedTuple):
    """For a mask whose complex values change. `PhaseSteps` describes the methods."""

    step: OnMasks
    optics: Propagator | None
    far_step: Readings | None
    """Of the beam's phase on the detector, if the beam stays put. That adds no freedom, but longer steps."""

    @property
    def round_steps(self) -> int:
        return TUNING.beam_round_steps

    @property
    def is_rough(self) -> bool:
        return True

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
        excess = _excess(law, angle(beam * law.nominal.conj())) * modulus(beam)
        return jnp.zeros_like(self.step), ratio(excess, self.step)


class Scales(NamedTuple):
    """The units around one estimate."""

    noise: Scalar
    """The root mean square misfit there."""
    object_step: OnObject
    mask: PhaseSteps | BeamSteps


def found_spread(parts: Parts, x: Estimate) -> Scalar:
    """Return the root mean square of the uncertain masks' phase errors, in radians."""
    light, errors = parts.light_through_masks(x), angle(x.mask * parts.mask.nominal.conj())
    return jnp.maximum(root(ratio(jnp.sum(light * errors**2), jnp.sum(light))), TUNING.least_spread)


@program
def scales_at(parts: Parts, x: Estimate, misfit: Readings) -> Scales:
    """Return the units around an estimate with this misfit."""
    noise = root(jnp.mean(misfit**2, where=parts.data.measured))
    on_object, on_mask = parts.coupling.light_on_object(x.mask), parts.coupling.light_on_mask(x.object)
    # Half of a change of the field shows in its magnitude, hence the halves and doubles.
    if parts.mask.free_modulus:
        object_step, step = (
            lax.rsqrt((light + TUNING.beam_damping * light.max()) / 2) for light in (on_object, on_mask)
        )
        return Scales(noise, object_step, _beam_steps(parts, x.mask, jnp.where(parts.mask.known, 0, step)))
    phase, light = parts.mask.phase, abs2(x.mask) * on_mask
    spread = jnp.where(phase.unbounded, found_spread(parts, x), math.pi * phase.delta / math.sqrt(3))
    stiffness = jnp.broadcast_to(ratio(noise * jnp.ones_like(spread), spread), light.shape)
    step = jnp.where(phase.delta > 0, ratio(jnp.ones_like(light), root(light / 2 + stiffness**2)), 0)
    # A pixel that a moved mask leaves dim may be bright again before the scales are renewed.
    usual = jnp.where(on_object > 0, jnp.maximum(on_object, parts.object.each(local_mean, on_object)), 0)
    return Scales(noise, root(2 * parts.object.inverse_illumination(usual)), PhaseSteps(step, stiffness))


def _beam_steps(parts: Parts, beam: Masks, step: OnMasks) -> BeamSteps:
    """A beam's phase on the detector shows only through what the object does to the frames, so it is as soft as
    their contrast is low."""
    bench = parts.bench
    if not bench.coupling.shifts_object or bench.optics.patterns > 1:
        return BeamSteps(step, None, None)
    optics, measured = bench.optics.propagator(bench.wave_shape, bench.pattern_shape), parts.readings >= 0
    y = jnp.maximum(parts.readings, 0)
    mean = ratio(y.sum(axis=0, keepdims=True), measured.sum(axis=0, keepdims=True, dtype=y.dtype))
    contrast = jnp.maximum(norm(jnp.where(measured, y - mean, 0)) / norm(y), TUNING.least_contrast)
    light = optics.power(optics.forward(beam))
    return BeamSteps(step, optics, step.min() / contrast * lax.rsqrt(light + TUNING.far_beam_damping * light.max()))


def _excess(law: MaskLaw, errors: OnMasks) -> OnMasks:
    return jnp.maximum(jnp.abs(errors) - math.pi * law.phase.limit, 0)


def _smooth_first(spectrum: Float[Array, "1 y x"]) -> Float[Array, "1 y x"]:
    """Return a phase on the detector from its Hartley transform, with the smooth part magnified."""
    k = [np.fft.fftfreq(side) for side in spectrum.shape[1:]]
    square = np.add.outer(k[0] ** 2, k[1] ** 2) / TUNING.smooth_frequency**2
    gain = np.sqrt(1 + 1 / (square + TUNING.smooth_gain**-2))
    rows, columns = (np.sin(2 * np.pi * (np.outer(x, range(len(x))) + 1 / 8)) * np.sqrt(2 / len(x)) for x in k)
    rows, columns, gain = (x.astype(spectrum.dtype) for x in (rows, columns, gain))
    return einsum("ak,kl,bl->ab", rows, spectrum[0] * gain, columns)[None]
