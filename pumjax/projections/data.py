"""The data as solvers meet them: a propagator, and the magnitudes in its order of pixels."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pumjax.arithmetic import (
    Shape,
    abs2,
    dot,
    inverse_root,
    least_square,
    negligible,
    norm,
    peak,
    ratio,
    root,
    scale,
    total,
)
from pumjax.optics.devices import Distributed, each_pattern, sum_of_batches
from pumjax.optics.fft import pad
from pumjax.optics.instrument import Instrument
from pumjax.optics.interface import Propagator
from pumjax.optics.response import detected
from pumjax.optics.scan import Scan
from pumjax.problem import Problem

_MAX_GROWTH = 4  # Of a pixel's magnitude in one step downhill. A blur can ask for far more beside a dark pixel.
_SLOPE_STEPS = 3  # Each costs a pass over the detector, and the fit is nearly linear.


def typical_modulus(mask: Array) -> Array:
    """Return the root mean square weighted by the light: 1 for a phase mask, with or without holes."""
    size = peak(mask)
    light = abs2(scale(mask, 1 / size))
    return size * root(ratio(jnp.sum(light**2), jnp.sum(light)))


def extend(mask: Array, shape: Shape) -> Array:
    """Return a stack of masks on the paper's padded grid, where they have their `typical_modulus` and no phase."""
    return mask if mask.shape[1:] == shape else pad(mask, shape, fill=typical_modulus(mask))


def exit_waves(mask: Array, f: Array) -> Array:
    """Return ``Λf`` for a stack of masks, on the grid of ``f``."""
    return extend(mask, f.shape) * f[None]


def _slope(f: Array, axis: int) -> Array:
    """Return the slope in each pixel, from the quartic that fits its mean and those of four neighbours."""
    lines = jnp.pad(jnp.moveaxis(f, axis, 0), ((2, 2), (0, 0)), mode="edge")
    return jnp.moveaxis(scale(lines[3:-1] - lines[1:-3], 34 / 48) - scale(lines[4:] - lines[:-4], 5 / 48), 0, axis)


class Data(NamedTuple):
    """The one forward model, and the projection onto what was measured."""

    propagator: Propagator
    target: Array
    """The magnitudes Y, with −1 in unmeasured pixels: one array for a loop to read."""
    slopes: tuple[Propagator, ...] = ()
    """See `Optics.slope_propagators`."""
    floor: Array | None = None
    """An intensity that was added to the data, and is added to the model. See `with_floor`."""
    detector: Instrument | None = None
    """The instrument, if its detector is imperfect."""
    scan: Scan | None = None

    @property
    def norm(self) -> Array:
        """``‖Y‖`` over the measured pixels."""
        return norm(jnp.maximum(self.target, 0))

    def waves(self, mask: Array, f: Array) -> Array:
        """Return the exit waves."""
        return exit_waves(mask, f) if self.scan is None else self.scan.exit_waves(mask, f)

    def power(self, field: Array) -> Array:
        """Return what the detector reads for a field: the model's ``Y²``."""
        return self._read(self.propagator.power(field))

    def _read(self, light: Array) -> Array:
        if self.detector is not None:
            mesh = None if self.scan is None or self.detector.defects else self.scan.mesh  # Those see all patterns.
            read = functools.partial(each_pattern, mesh, detected, self.detector)
            anywhere = self.detector.detector_rotation is None and not self.detector.defects  # No origin matters.
            light = read(light) if anywhere else self.propagator.arrange(read(self.propagator.restore(light)))
        return light if self.floor is None else light + self.floor

    def ideal_target(self, field: Array, descend: Array | bool) -> Array:
        """Return the magnitudes that a perfect detector would have given, if the light is near this field's.

        A search takes off what the detector adds to that light. To ``descend``, the target instead lies down the
        misfit's gradient, so that a fixed point is a least-squares fit.
        """
        light = self.propagator.power(field)
        read, back = jax.vjp(self._read, light)
        (factor,) = back(jnp.where(self.target < 0, 0, self.target * inverse_root(read) - 1))
        downhill = root(light) * jnp.clip(1 + factor, 0, _MAX_GROWTH)
        return jnp.where(self.target < 0, -1, jnp.where(descend, downhill, root(self.target**2 - read + light)))

    def perfect(self, target: Array) -> "Data":
        """Return the data of a perfect detector that read ``target``."""
        return self._replace(target=target, floor=None, detector=None)

    def mean_square_misfit(self, field: Array) -> Array:
        """Return the misfit's mean power in a measured pixel."""
        return total(self.misfit(field) ** 2) / total((self.target >= 0).astype(self.target.dtype))

    def misfit(self, field: Array) -> Array:
        """Return ``|field| − Y``, and 0 in the unmeasured pixels."""
        return jnp.where(self.target < 0, 0, root(self.power(field)) - self.target)

    def field(self, mask: Array, f: Array) -> Array:
        """Return the model's field on the detector, for a stack of masks.

        A real object is not flat across a mask's pixel. Its slope there is taken to follow its neighbours, by the
        factor that fits the data best: from 0 for an object of flat pixels, to 1 for a smooth one.
        """
        field = self.propagator.forward(self.waves(mask, f))
        if not self.slopes:
            return field
        down, across = (one.forward(self.waves(mask, _slope(f, axis))) for axis, one in enumerate(self.slopes))
        sloped = down + across
        return field + scale(sloped, self._slope_factor(field, sloped))

    def _slope_factor(self, field: Array, sloped: Array) -> Array:
        """Fit the factor by Gauss-Newton steps. Each pixel's power is a parabola in it."""
        flat, curve, cross = (
            jnp.sum(dot(*pair), axis=1) for pair in ((field, field), (sloped, sloped), (field, sloped))
        )

        flat, linear = jax.linearize(self._read, flat)
        curve, cross = linear(curve), linear(cross)

        def improve(_: int, factor: Array) -> Array:
            power = flat + factor * (2 * cross + factor * curve)
            rate = jnp.where(self.target < 0, 0, (cross + factor * curve) * inverse_root(power))
            step = ratio(jnp.sum(rate * (self.target - root(power))), jnp.sum(rate**2))
            return jnp.clip(factor + step, 0, 1)

        return lax.fori_loop(0, _SLOPE_STEPS, improve, jnp.zeros((), flat.dtype))

    def distance(self, mask: Array, f: Array) -> Array:
        """Return ``‖|field| − Y‖``."""
        return norm(self.misfit(self.field(mask, f)))

    def square_distance(self, mask: Array, f: Array, fitted: Array, same_optics: bool) -> Array:
        """Return the squared misfit over the ``fitted`` pixels. With the ``same_optics``, a scan goes in batches."""
        scan, propagator = self.scan, self.propagator
        if scan is None or not same_optics or self.slopes or (self.detector and self.detector.defects):
            return jnp.sum(self.misfit(self.field(mask, f)) ** 2, where=fitted)
        propagator = propagator.inner if isinstance(propagator, Distributed) else propagator
        detector = self.detector and self.detector.without("scan").without("mask")
        bare = Data(propagator, None, (), self.floor, detector, dataclasses.replace(scan, mesh=None))  # type: ignore[arg-type]
        stacks = (scan.shifts, scan.amplitudes, scan.jitter), (self.target, fitted)
        return sum_of_batches(scan.mesh, _batch_distance, (bare, mask, f), *stacks)

    def factor(self, field: Array) -> Array:
        """Return what `impose` multiplies the field by. A zero of the field has no phase, and stays zero here."""
        target, power = (self.propagator.per_sample(x) for x in (self.target, self.power(field)))
        return jnp.where(target < 0, 1, target * lax.rsqrt(power + least_square(power)))

    def impose(self, field: Array) -> Array:
        """Return the nearest field with the measured magnitudes. The samples of one pixel scale together."""
        if self.detector is not None:
            return self.perfect(self.ideal_target(field, True)).impose(field)
        per_sample = self.propagator.per_sample
        target, power = per_sample(self.target), per_sample(self.power(field))
        free, factor = target < 0, self.factor(field)
        from_nothing = target * (target.size / field.size) ** 0.5
        return jnp.where(negligible(power) & ~free, from_nothing, scale(field, factor))

    def refit(self, mask: Array, f: Array) -> Array:
        """Return ``Φ⁻¹TΦΛf``. The light that no detector pixel measures stays as it is."""
        field = self.field(mask, f)
        if self.propagator.unitary:
            return self.propagator.adjoint(self.impose(field))
        return self.waves(mask, f) + self.propagator.pull_back(self.impose(field) - field)


def _batch_distance(
    shared: tuple[Data, Array, Array], places: tuple[Array, Array, Array], given: tuple[Array, Array]
) -> Array:
    data, mask, f = shared
    scan = data.scan and dataclasses.replace(data.scan, shifts=places[0], amplitudes=places[1], jitter=places[2])
    return data._replace(target=given[0], scan=scan).square_distance(mask, f, given[1], same_optics=False)


def data_of(problem: Problem) -> Data:
    """Compute a problem's tables."""
    y, propagator = problem.magnitudes, problem.propagator()
    target = propagator.arrange(y if problem.valid is None else jnp.where(problem.valid, y, -1))
    slopes = problem.true_optics.slope_propagators(problem.wave_shape, problem.pattern_shape)
    imperfect = problem.instrument is not None and problem.instrument.has("detector")
    return Data(propagator, target, slopes, detector=problem.instrument if imperfect else None, scan=problem.true_scan)


def with_floor(problem: Problem, data: Data, floor: Array | None = None) -> Data:
    """Weight the data as counts, if they have read noise. The default floor is the one known before any fit."""
    if problem.counts is None:
        return data
    floor = problem.counts.first_floor if floor is None else floor
    lifted = root(data.target**2 - data.propagator.arrange(problem.counts.below_zero) ** 2 + floor)
    return data._replace(target=jnp.where(data.target < 0, -1, lifted), floor=floor)
