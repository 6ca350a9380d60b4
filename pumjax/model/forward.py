"""The one forward model, ``I_j = detector(|optics(coupling_j(mask, object))|²)``, and its bench."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import methodcaller

import jax
import numpy as np
from jaxtyping import Int

from pumjax._core.arithmetic import dot, modulus, phase_in_one_turn, phasor, scale, unit
from pumjax._core.arrays import xp
from pumjax._core.shapes import (
    ALL,
    Array,
    Field,
    Frames,
    Masks,
    Object,
    OnMasks,
    OnObject,
    Readings,
    Scalar,
    Shape,
    Waves,
)
from pumjax.model.couplings.coupling import Coupling, Estimate
from pumjax.model.defects import Alignment, Step, places_of
from pumjax.model.detector import Detector
from pumjax.model.instrument import Instrument
from pumjax.model.optics.devices import Distributed
from pumjax.model.optics.interface import Optics, Propagator, Sampling

SlopeFactor = Callable[[Field, Field], Scalar]
"""Chooses how much of the second field, that of the object's slopes within pixels, to add to the first."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """The only code that computes an intensity. Its results are in the propagator's order of pixels."""

    coupling: Coupling
    propagator: Propagator
    detector: Detector
    slopes: tuple[Propagator, ...] = ()
    """If mask pixels have an area, for each axis the propagator of a unit slope across each of them."""

    def of_frames(self, frames: Int[Array, " chosen"]) -> "Model":
        """Return the model of some of the frames, on one device. The detector must not mix frames."""
        slopes = tuple(slope.of_frames(frames) for slope in self.slopes)
        return Model(self.coupling.of_frames(frames), self.propagator.of_frames(frames), self.detector, slopes)

    def intensity(self, x: Estimate, frames: Frames = ALL) -> Readings:
        """Return what the detector reads in some of the frames."""
        if frames is not ALL and self.detector.mixes_frames:
            return self.intensity(x)[frames]
        return self.read(self.propagator.power(self.field(x, frames)), frames)

    def field(self, x: Estimate, frames: Frames = ALL, slope_factor: SlopeFactor | None = None) -> Field:
        """Return the field on the detector.

        A real object is not flat across a mask's pixel. Given a ``slope_factor``, its slope there follows its
        neighbours by that factor: from 0 for an object of flat pixels, to 1 for a smooth one.
        """

        def waves_of(f: Object) -> Waves:
            return self.coupling.waves(Estimate(f, x.mask), frames)

        def through(propagator: Propagator, waves: Waves) -> Field:
            return (propagator if frames is ALL else propagator.of_frames(frames)).forward(waves)

        flat = through(self.propagator, waves_of(x.object))
        if slope_factor is None or not self.slopes:
            return flat
        added_by = jax.linearize(waves_of, x.object)[1]  # An empty frame's waves owe nothing to the object.
        down, across = (through(one, added_by(_slope(x.object, axis - 2))) for axis, one in enumerate(self.slopes))
        sloped = down + across
        return flat + scale(sloped, slope_factor(flat, sloped))

    def read(self, light: Readings, frames: Frames = ALL) -> Readings:
        """Return what the detector reads of the light in its pixels."""
        return self.detector.read(light, self.propagator, self.coupling.mesh if frames is ALL else None)


def _slope(f: Object, axis: int) -> Object:
    """Return the slope in each pixel, from the quartic that fits its mean and those of four neighbours."""
    lines = xp.pad(xp.moveaxis(f, axis, 0), [(2, 2)] + [(0, 0)] * (f.ndim - 1), mode="edge")
    return xp.moveaxis(scale(lines[3:-1] - lines[1:-3], 34 / 48) - scale(lines[4:] - lines[:-4], 5 / 48), 0, axis)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bench:
    """A bench as it was drawn, and the instrument that says how it departs from that."""

    coupling: Coupling
    optics: Optics
    design: Masks
    instrument: Instrument
    pattern_shape: Shape = field(metadata={"static": True})

    @property
    def object_shape(self) -> Shape:
        return self.coupling.object_shape(self.design.shape[1:])

    @property
    def wave_shape(self) -> Shape:
        return self.coupling.wave_shape(self.design.shape[1:])

    def sampling(self) -> Sampling:
        """Tell what the geometry lets the data say."""
        sampling = self.optics.sampling(self.wave_shape, self.pattern_shape)
        if self.wave_shape != self.object_shape[-len(self.wave_shape) :]:
            return sampling._replace(in_view=True)
        in_view = xp.broadcast_to(sampling.in_view, self.object_shape)
        return sampling if sampling.in_view is True else sampling._replace(in_view=in_view)

    def with_numbers(self, numbers: dict[str, jax.Array]) -> "Bench":
        """Return the bench with some of the instrument's numbers replaced."""
        return dataclasses.replace(self, instrument=self.instrument.with_numbers(numbers))

    def model(self) -> Model:
        """Apply the defects, and compute the tables of the optics."""
        optics, coupling, shapes = self.true_optics(), self.true_coupling(), (self.wave_shape, self.pattern_shape)
        propagator = coupling.propagator(optics, lambda one: one.propagator(*shapes))
        slopes = (methodcaller("transform", *shapes, axis) for axis in (0, 1) if optics.pixelated)
        return Model(
            coupling,
            propagator if coupling.mesh is None else Distributed(propagator, coupling.mesh),
            self.true_detector(propagator),
            tuple(coupling.propagator(optics, build) for build in slopes),
        )

    def true_detector(self, propagator: Propagator) -> Detector:
        """Return the detector with its defects, and the tables for this propagator's order of pixels."""
        return self.instrument.apply(Step.DETECTOR, Detector()).with_filters(self.pattern_shape, propagator)

    def true_optics(self) -> Optics:
        """Return the optics at the instrument's lengths and beam centre."""
        optics = self.instrument.apply(Step.LIGHT, self.optics)
        if not self.instrument.acts_at(Step.OPTICS):
            return optics
        real = self.design.real.dtype
        stretch, offset = self.instrument.apply(Step.OPTICS, Alignment(np.ones((), real), np.zeros(2, real)))
        return optics.misaligned(xp.asarray(stretch), xp.asarray(offset), self.pattern_shape)

    def true_coupling(self) -> Coupling:
        """Return the coupling at the instrument's positions and exposures, and with its tables."""
        coupling = self.instrument.apply(Step.COUPLING, self.coupling)
        if self.instrument.acts_at(Step.EXPOSURE):
            coupling = coupling.with_amplitudes(self._amplitudes())
        return coupling.on_bench(self.instrument.apply(Step.LIGHT, self.optics), self.design)

    def true_masks(self) -> Masks:
        """Return the masks that the light meets."""
        mask = self._placed(self._shown())
        if self.instrument.acts_at(Step.EXPOSURE):
            mask = self.coupling.exposed_masks(mask, self._amplitudes())
        return self.instrument.apply(Step.WAVEFRONT, mask)

    def modulus_variance(self) -> OnMasks | None:
        """Return that of moved masks, to first order in phase errors of unit variance. None if they are not moved.

        An error turns one of the pixels that meet, and so changes their sum by the part that lies across it.
        """
        if not self.instrument.acts_at(Step.PLACEMENT):
            return None
        mask = self._shown()
        mean, light, square = (self._placed(x) for x in (mask, mask * mask.conj(), mask * mask))
        return xp.maximum(light.real - dot(square, unit(mean) ** 2), 0) / 4

    def _amplitudes(self) -> jax.Array:
        return self.instrument.apply(Step.EXPOSURE, xp.ones(self.coupling.frame_count, self.design.real.dtype))

    def _shown(self) -> Masks:
        """Return what an SLM makes of the design."""
        mask, size = self.design, modulus(self.design)
        if self.instrument.acts_at(Step.PHASE):
            mask = scale(phasor(self.instrument.apply(Step.PHASE, phase_in_one_turn(mask))), size)
        return self.instrument.apply(Step.MODULATION, (mask, size))[0]

    def _placed(self, mask: Masks) -> Masks:
        """Move a mask of flat pixels, and average it over each of the object's."""
        if not self.instrument.acts_at(Step.PLACEMENT):
            return mask
        own = places_of(mask)
        source = [
            place - axis[0, 0] for place, axis in zip(self.instrument.apply(Step.PLACEMENT, own), own, strict=True)
        ]
        return _interpolated(mask, *source)


def _interpolated(mask: Masks, rows: OnObject, columns: OnObject) -> Masks:
    """Return the masks at these places, between their four nearest pixels. The edge's values go on beyond it."""

    def neighbours(places: OnObject, side: int) -> list[tuple[jax.Array, OnObject]]:
        low = xp.floor(places)
        index = low.astype(np.int32)
        return [(xp.clip(index, 0, side - 1), 1 - (places - low)), (xp.clip(index + 1, 0, side - 1), places - low)]

    pixels, width = mask.reshape(len(mask), -1), mask.shape[2]
    corners = itertools.product(neighbours(rows, mask.shape[1]), neighbours(columns, width))
    parts = (scale(xp.take(pixels, y * width + x, axis=1), (a * b)[None]) for (y, a), (x, b) in corners)
    return functools.reduce(xp.add, parts)
