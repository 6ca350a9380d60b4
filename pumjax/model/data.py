"""The data as solvers meet them: the misfit of the model, and the projection onto what was measured."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from pumjax._core.arithmetic import dot, inverse_root, least_square, negligible, norm, ratio, root, scale
from pumjax._core.shapes import ALL, Field, Frames, Pixels, Readings, Scalar, Waves
from pumjax.model.couplings.coupling import Estimate, per_frame
from pumjax.model.detector import Detector
from pumjax.model.forward import Model
from pumjax.model.optics.devices import sum_of_batches

_MAX_GROWTH = 4  # Of a pixel's magnitude in one step downhill. A blur can ask for far more beside a dark pixel.
_SLOPE_STEPS = 3  # Each costs a pass over the detector, and the fit is nearly linear.


class Data(NamedTuple):
    """A model, and the magnitudes in its order of pixels."""

    model: Model
    target: Readings
    """The magnitudes Y, with −1 in unmeasured pixels: one array for a loop to read."""
    floor: Scalar | None = None
    """An intensity that was added to the data, and is added to the model. See `Counts`."""

    @property
    def measured(self) -> Pixels:
        return ~(self.target < 0)

    @property
    def norm(self) -> Scalar:
        """``‖Y‖`` over the measured pixels."""
        return norm(jnp.maximum(self.target, 0))

    def only(self, pixels: Pixels) -> "Data":
        """Return the data with all other pixels unmeasured."""
        return self._replace(target=jnp.where(pixels, self.target, -1))

    def of_frames(self, frames: Int[Array, " chosen"]) -> "Data":
        """Return the data of some of the frames. The detector must not mix frames."""
        model = self.model
        slopes = tuple(slope.of_frames(frames) for slope in model.slopes)
        model = Model(model.coupling.of_frames(frames), model.propagator.of_frames(frames), model.detector, slopes)
        return Data(model, self.target[frames], self.floor)

    def field(self, x: Estimate) -> Field:
        """Return the model's field, with the slope within the object's pixels that fits the data best."""
        return self.model.field(x, ALL, self._slope_factor)

    def intensity(self, x: Estimate) -> Readings:
        """Return what the detector reads of that field."""
        return self.model.intensity(x, ALL, self._slope_factor)

    def power(self, field: Field) -> Readings:
        """Return the model's ``Y²`` for a field."""
        return self._read(self.model.propagator.power(field))

    def _read(self, light: Readings) -> Readings:
        return self._with_floor(self.model.read(light))

    def _with_floor(self, intensity: Readings) -> Readings:
        return intensity if self.floor is None else intensity + self.floor

    def _slope_factor(self, field: Field, sloped: Field) -> Scalar:
        """Fit the factor by Gauss-Newton steps. Each pixel's power is a parabola in it."""
        samples, pairs = tuple(range(1, field.ndim - 2)), ((field, field), (sloped, sloped), (field, sloped))
        flat, curve, cross = (jnp.sum(dot(*pair), axis=samples) for pair in pairs)
        flat, linear = jax.linearize(self._read, flat)
        curve, cross = linear(curve), linear(cross)

        def improve(_: int, factor: Scalar) -> Scalar:
            power = flat + factor * (2 * cross + factor * curve)
            rate = jnp.where(self.measured, (cross + factor * curve) * inverse_root(power), 0)
            step = ratio(jnp.sum(rate * (self.target - root(power))), jnp.sum(rate**2))
            return jnp.clip(factor + step, 0, 1)

        return lax.fori_loop(0, _SLOPE_STEPS, improve, jnp.zeros((), flat.dtype))

    # The misfit.

    def misfit(self, field: Field) -> Readings:
        """Return ``|field| − Y``, and 0 in the unmeasured pixels."""
        return _misfit(self.power(field), self.target)

    def mean_square_misfit(self, field: Field) -> Scalar:
        """Return the misfit's mean power in a measured pixel."""
        return jnp.mean(self.misfit(field) ** 2, where=self.measured)

    def misfit_of(self, x: Estimate, frames: Frames = ALL) -> Readings:
        """Return the `misfit` of an estimate, in some of the frames."""
        if frames is ALL or self.model.slopes:  # All frames share the slope's factor.
            return self.misfit(self.field(x))[frames]
        return _misfit(self._with_floor(self.model.intensity(x, frames)), self.target[frames])

    def square_misfit(self, x: Estimate) -> Scalar:
        """Return the sum of the squared misfit, for a gradient. Frames that share their mask go in small batches."""
        model, count = self.model, len(self.target)
        if len(x.mask) == count or model.slopes or model.detector.mixes_frames:
            return jnp.sum(self.misfit_of(x) ** 2)
        stacks = jnp.arange(count), jnp.ones(count, bool), self.target
        return sum_of_batches(model.coupling.mesh, _batch_misfit, (self._replace(target=jnp.zeros(())), x), stacks)

    # The projection.

    def ideal_target(self, field: Field, descend: ArrayLike) -> Readings | None:
        """Return the magnitudes that an ideal detector would have given, if the light is near this field's.

        A search takes off what the detector adds to that light. To ``descend``, the target instead lies down the
        misfit's gradient, so that a fixed point is a least-squares fit. None stands for the target as it is.
        """
        if self.model.detector.is_ideal:
            return None
        light = self.model.propagator.power(field)
        read, back = jax.vjp(self._read, light)
        (factor,) = back(jnp.where(self.measured, self.target * inverse_root(read) - 1, 0))
        downhill = root(light) * jnp.clip(1 + factor, 0, _MAX_GROWTH)
        return jnp.where(self.measured, jnp.where(descend, downhill, root(self.target**2 - read + light)), -1)

    def with_ideal_target(self, target: Readings | None) -> "Data":
        """Return the data of the ideal detector that gave an `ideal_target`."""
        return self if target is None else Data(dataclasses.replace(self.model, detector=Detector()), target)

    def factor(self, field: Field) -> Array:
        """Return what `impose` multiplies the field by. A zero of the field has no phase, and stays zero here."""
        target, power = (self.model.propagator.per_sample(x) for x in (self.target, self.power(field)))
        return jnp.where(target < 0, 1, target * lax.rsqrt(power + least_square(power)))

    def impose(self, field: Field) -> Field:
        """Return the nearest field with the measured magnitudes. The samples of one pixel scale together."""
        ideal = self.with_ideal_target(self.ideal_target(field, True))
        target, power = (self.model.propagator.per_sample(x) for x in (ideal.target, ideal.power(field)))
        from_nothing = target * (target.size / field.size) ** 0.5
        return jnp.where(negligible(power) & ~(target < 0), from_nothing, scale(field, ideal.factor(field)))

    def refit(self, x: Estimate) -> Waves:
        """Return ``Φ⁻¹TΦΛf``. The light that no detector pixel measures stays as it is."""
        field, propagator = self.field(x), self.model.propagator
        if propagator.unitary:
            return propagator.adjoint(self.impose(field))
        return self.model.coupling.waves(x) + propagator.pull_back(self.impose(field) - field)


def _misfit(power: Readings, target: Readings) -> Readings:
    return jnp.where(target < 0, 0, root(power) - target)


def _batch_misfit(shared: tuple[Data, Estimate], batch: tuple[Int[Array, " frame"], Array, Readings]) -> Scalar:
    (data, x), (frames, in_use, target) = shared, batch
    misfit = _misfit(data._with_floor(data.model.intensity(x, frames)), target)
    return jnp.sum(misfit**2, where=per_frame(in_use, misfit))
