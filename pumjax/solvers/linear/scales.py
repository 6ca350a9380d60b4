"""Units for the changes of object and mask, in which each changes the exit waves by about 1."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pumjax._core.arithmetic import (
    abs2,
    angle,
    as_complex,
    einsum,
    inverse_root,
    modulus,
    norm,
    phasor,
    ratio,
    root,
    rsqrt,
    scale,
    unit,
)
from pumjax._core.arrays import xp
from pumjax._core.shapes import Array, Masks, Object, OnMasks, OnObject, Readings, Scalar, Vector
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.laws.mask_law import MaskLaw
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.laws.smoothness import local_mean
from pumjax.model.optics.interface import Propagator
from pumjax.problem.task import Task
from pumjax.solvers.linear.smooth import SmoothSteps, smooth_steps
from pumjax.solvers.linear.tuning import TUNING


class PixelSteps(NamedTuple):
    """For an object whose pixels change one by one."""

    step: OnObject
    mirror: Scalar
    """See `ObjectLaw.mirrored`."""
    stiffness: OnObject | None = None
    """The noise over the change that the object is expected to have, at each frequency."""
    smoothing: None = None

    def moved(self, law: ObjectLaw, f: Object, change: Float[Array, "2 *object"]) -> Object:
        """Return the allowed object after a change."""
        return law.mirrored(f + scale(as_complex(*change), self.step), self.mirror)

    def terms(self, law: ObjectLaw, f: Object, centre: Object) -> Array | None:
        """Return what is minimised beside the misfit."""
        if self.stiffness is None:
            return None
        spectrum = scale(object_spectrum(law, f - centre), self.stiffness)
        return xp.stack([spectrum.real, spectrum.imag])


def object_spectrum(law: ObjectLaw, f: Object) -> Object:
    """Return the unitary transform of each object."""
    return xp.fft.fftn(f, axes=range(law.series, f.ndim), norm="ortho")


class PhaseSteps(NamedTuple):
    """For masks of a known modulus, whose phase errors change."""

    step: OnMasks
    stiffness: OnMasks
    """The noise over the errors' spread: the weight of a Gaussian law on them."""
    wall: OnMasks
    """The weight on what passes their bound."""

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.step.size

    def moved(self, errors: OnMasks, change: Vector) -> OnMasks:
        """Return the `MaskLaw.errors_of` after a change."""
        return errors + change.reshape(self.step.shape) * self.step

    def terms(self, law: MaskLaw, errors: OnMasks) -> Array:
        """Return what is minimised beside the misfit."""
        return xp.stack([self.stiffness * errors, self.wall * law.excess(errors)])


class BeamSteps(NamedTuple):
    """For a mask whose complex values change. `PhaseSteps` describes the methods."""

    along: Masks
    """The direction of each pixel. The next two are for a change along it, and for one across it."""
    step: Float[Array, "2 masks *mask"]
    stiffness: Float[Array, "2 masks *mask"]
    """The weight that holds it near the nominal one."""
    wall: OnMasks
    optics: Propagator | None = None
    far_step: Readings | None = None
    """Of the beam's phase on the detector, if the beam stays put. That adds no freedom, but longer steps."""

    @property
    def size(self) -> int:
        return self.step.size + (0 if self.far_step is None else self.far_step.size)

    def moved(self, beam: Masks, change: Vector) -> Masks:
        beam = beam + self.along * as_complex(*(change[: self.step.size].reshape(self.step.shape) * self.step))
        if self.optics is None or self.far_step is None:
            return beam
        far_phase = _smooth_first(change[self.step.size :].reshape(self.far_step.shape))
        turn = self.optics.per_sample(phasor(self.far_step * far_phase))
        return beam + self.optics.pull_back(self.optics.forward(beam) * (turn - 1))

    def terms(self, law: MaskLaw, beam: Masks) -> Array:
        away, excess = (beam - law.nominal) * self.along.conj(), law.excess(angle(beam * law.nominal.conj()))
        return xp.stack(
            [self.stiffness[0] * away.real, self.stiffness[1] * away.imag, self.wall * excess * modulus(beam)]
        )


class Scales(NamedTuple):
    """The units around one estimate."""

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


def found_spread(task: Task, x: Estimate) -> Scalar:
    """Return the root mean square of the uncertain masks' phase errors, in radians."""
    light, errors = task.light_through_masks(x), angle(x.mask * task.mask.nominal.conj())
    return xp.maximum(root(ratio(xp.sum(light * errors**2), xp.sum(light))), TUNING.least_spread)


def scales_at(task: Task, x: Estimate, noise: Scalar) -> Scales:
    """Return a descent's units around an estimate whose misfit has this root mean square.

    Half of a change of the field shows in its magnitude, hence the halves and doubles in what follows.
    """
    on_object = smooth_steps(task.on_device, x, noise) if task.object.smooth else _pixel_steps(task, x)
    if task.mask.free_modulus:
        return Scales(on_object, _beam_steps(task, x))
    phase = task.mask.phase
    steps = phase_steps(task, x, noise, xp.where(phase.unbounded, found_spread(task, x) ** 2, phase.even_variance))
    return Scales(on_object, steps._replace(wall=ratio(xp.ones_like(steps.step), steps.step)))


def _damped_step(light: Array) -> Array:
    return rsqrt((light + TUNING.beam_damping * light.max()) / 2)


def _pixel_steps(task: Task, x: Estimate) -> PixelSteps:
    light, mirror = task.coupling.light_on_object(x.mask), task.real.type(1)
    if task.mask.free_modulus:
        return PixelSteps(_damped_step(light), mirror)
    # A pixel that a moved mask leaves dim may be bright again before the scales are renewed.
    usual = xp.where(light > 0, xp.maximum(light, task.object.per_object(local_mean, light)), 0)
    # With a stiffness, although of zero, the descent shares its programs with the error estimate.
    return PixelSteps(root(2 * task.object.inverse_illumination(usual)), mirror, xp.zeros_like(light))


def phase_steps(task: Task, x: Estimate, noise: Scalar, variance: OnMasks) -> PhaseSteps:
    """Return the steps of phase errors that have this variance before any data, and no bound."""
    light = abs2(x.mask) * task.coupling.light_on_mask(x.object)
    stiffness = xp.broadcast_to(noise * inverse_root(variance), light.shape)
    return PhaseSteps(
        xp.where(variance > 0, inverse_root(light / 2 + stiffness**2), 0), stiffness, xp.zeros_like(light)
    )


def _beam_steps(task: Task, x: Estimate) -> BeamSteps:
    bench, beam = task.bench, x.mask
    step = xp.broadcast_to(
        xp.where(task.mask.known, 0, _damped_step(task.coupling.light_on_mask(x.object))), beam.shape
    )
    wall, pull = ratio(xp.ones_like(step), step), TUNING.mask_pull * (task.object.smooth and not task.mask.designed)
    steps = BeamSteps(unit(beam), xp.stack([step, step]), pull**0.5 * xp.stack([wall, wall]), wall)
    if not bench.coupling.shifts_object or bench.optics.patterns > 1:
        return steps
    # A beam's phase on the detector shows only through what the object does to the frames. So it is as soft as their
    # contrast is low.
    optics, measured = bench.optics.propagator(beam.shape[1:], bench.pattern_shape), task.data.measured
    y = xp.maximum(task.data.target, 0)
    mean = ratio(y.sum(axis=0, keepdims=True), measured.sum(axis=0, keepdims=True, dtype=y.dtype))
    contrast = xp.maximum(norm(xp.where(measured, y - mean, 0)) / norm(y), TUNING.least_contrast)
    light = optics.power(optics.forward(beam)).sum(axis=0, keepdims=True)
    far_step = step.min() / contrast * rsqrt(light + TUNING.far_beam_damping * light.max())
    return steps._replace(optics=optics, far_step=far_step)


def _smooth_first(spectrum: Float[Array, "1 y x"]) -> Float[Array, "1 y x"]:
    """Return a phase on the detector from its Hartley transform, with the smooth part magnified."""
    k = [np.fft.fftfreq(side) for side in spectrum.shape[1:]]
    square = np.add.outer(k[0] ** 2, k[1] ** 2) / TUNING.smooth_frequency**2
    gain = np.sqrt(1 + 1 / (square + TUNING.smooth_gain**-2))
    rows, columns = (np.sin(2 * np.pi * (np.outer(x, range(len(x))) + 1 / 8)) * np.sqrt(2 / len(x)) for x in k)
    rows, columns, gain = (x.astype(spectrum.dtype) for x in (rows, columns, gain))
    return einsum("ak,kl,bl->ab", rows, spectrum[0] * gain, columns)[None]
