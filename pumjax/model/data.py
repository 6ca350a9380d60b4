"""The data as solvers meet them: the misfit of the model, and the projection onto what was measured."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Int

from pumjax._core.arithmetic import dot, inverse_root, least_square, mean_where, negligible, norm, ratio, root, scale
from pumjax._core.arrays import in_jax, on_host, xp
from pumjax._core.programs import kernel, program
from pumjax._core.shapes import ALL, Array, Field, Pixels, Readings, Scalar, Waves
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.detector import Detector
from pumjax.model.forward import Model
from pumjax.model.optics.devices import each_pattern

MANY_FRAMES = 32  # From this many on, a few frames at a time beat all at once: in a reading, and passes in a fit.
_BATCH_PIXELS = 2**15  # Their fields then stay in a core's cache, which halves the time of a scan's linear model.
_FEWEST_BATCHES = 8  # Fewer do not repay the compilation of a loop.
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
        return norm(xp.maximum(self.target, 0))

    def only(self, pixels: Pixels) -> "Data":
        """Return the data with all other pixels unmeasured."""
        return self._replace(target=xp.where(pixels, self.target, -1))

    def of_frames(self, frames: Int[Array, " chosen"]) -> "Data":
        """See `Model.of_frames`."""
        return Data(self.model.of_frames(frames), self.target[frames], self.floor)

    def field(self, x: Estimate) -> Field:
        """Return the model's field, with the slope within the object's pixels that fits the data best."""
        return self.model.field(x, ALL, self.slope_factor)

    def read(self, field: Field) -> Readings:
        """Return what the detector reads of a field."""
        return self.model.read(self.model.propagator.power(field))

    @kernel
    def propagated(self, x: Estimate) -> tuple[Waves | None, Field, Readings]:
        """Return an estimate's exit waves (None if its `field` holds all their light), that field and its reading."""
        field = self.field(x)
        return None if self.model.propagator.unitary else self.model.coupling.waves(x), field, self.read(field)

    def reading(self, x: Estimate) -> Readings:
        """Return what the detector reads of an estimate's `field`."""
        batches = self._batches(x)
        return on_host(self.propagated(x)[-1]) if batches is None else self._reading_in(batches, x)

    @program
    def _reading_in(self, batches: Int[Array, "batch frame"], x: Estimate) -> Readings:
        def batch_by_batch(given: tuple[Model, Estimate], batches: Int[Array, "batch frame"]) -> Array:
            model, x = given
            return lax.map(lambda frames: model.of_frames(frames).intensity(x), batches)

        readings = each_pattern(self.model.coupling.mesh, batch_by_batch, (self.model, x), batches)
        return readings.reshape(-1, *self.target.shape[1:])[: len(self.target)]

    def _batches(self, x: Estimate) -> Int[Array, "batch frame"] | None:
        """Return the frames in batches that stay in a core's cache, or None if they are best taken all at once."""
        count, wave = len(self.target), math.prod(self.model.coupling.wave_shape(x.mask.shape[1:]))
        # Each batch costs some work on the whole object and mask, so it is no smaller than those.
        size = max(_BATCH_PIXELS * count // self.target.size, -(-max(x.object.size, x.mask.size) // wave))
        apart = not (self.model.slopes or self.model.detector.mixes_frames)
        if not apart or count < max(MANY_FRAMES, _FEWEST_BATCHES * size) or jax.default_backend() != "cpu":
            return None
        return np.resize(np.arange(count, dtype=np.int32), (-(-count // size), size))

    def _with_floor(self, reading: Readings) -> Readings:
        return reading if self.floor is None else reading + self.floor

    def _read(self, light: Readings) -> Readings:
        return self._with_floor(self.model.read(light))

    def slope_factor(self, field: Field, sloped: Field) -> Scalar:
        """Fit the factor by Gauss-Newton steps. Each pixel's power is a parabola in it.

        The misfit is least there, so its gradient owes nothing to the factor's.
        """
        samples, pairs = tuple(range(1, field.ndim - 2)), ((field, field), (sloped, sloped), (field, sloped))
        flat, curve, cross = (jnp.sum(dot(*pair), axis=samples) for pair in pairs)
        flat, linear = jax.linearize(self._read, flat)
        curve, cross = linear(curve), linear(cross)

        def improve(_: int, factor: Scalar) -> Scalar:
            power = flat + factor * (2 * cross + factor * curve)
            rate = jnp.where(self.measured, (cross + factor * curve) * inverse_root(power), 0)
            step = ratio(jnp.sum(rate * (self.target - root(power))), jnp.sum(rate**2))
            return jnp.clip(factor + step, 0, 1)

        return lax.stop_gradient(lax.fori_loop(0, _SLOPE_STEPS, improve, jnp.zeros((), flat.dtype)))

    # The misfit.

    def misfit(self, reading: Readings) -> Readings:
        """Return the fitted magnitudes less Y, and 0 in the unmeasured pixels."""
        return (root(self._with_floor(reading)) - self.target) * self.measured

    def mean_square_misfit(self, reading: Readings) -> Scalar:
        """Return the misfit's mean power in a measured pixel."""
        return mean_where(self.misfit(reading) ** 2, self.measured)

    # The projection.

    def ideal_target(self, field: Field, descend: ArrayLike) -> Readings | None:
        """Return the magnitudes that an ideal detector would have given, if the light is near this field's.

        A search takes off what the detector adds to that light. To ``descend``, the target instead lies down the
        misfit's gradient, so that a fixed point is a least-squares fit. None stands for the target as it is.
        """
        return None if self.model.detector.is_ideal else self._without_defects(field, descend)

    @kernel
    def _without_defects(self, field: Field, descend: ArrayLike) -> Readings:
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
        target, power = (self.model.propagator.per_sample(x) for x in (self.target, self._with_floor(self.read(field))))
        return jnp.where(target < 0, 1, target * lax.rsqrt(power + least_square(power)))

    def impose(self, field: Field) -> Field:
        """Return the nearest field with the measured magnitudes. The samples of one pixel scale together."""
        ideal = self.with_ideal_target(self.ideal_target(field, True))
        target, power = (
            self.model.propagator.per_sample(x) for x in (ideal.target, ideal._with_floor(ideal.read(field)))
        )
        from_nothing = target * (target.size / field.size) ** 0.5
        return jnp.where(negligible(power) & ~(target < 0), from_nothing, scale(field, ideal.factor(field)))

    def refit(self, x: Estimate) -> Waves:
        """Return ``Φ⁻¹TΦΛf``. The light that no detector pixel measures stays as it is."""
        field, propagator = self.field(x), self.model.propagator
        if propagator.unitary:
            return propagator.adjoint(self.impose(field))
        return self.model.coupling.waves(x) + propagator.pull_back(self.impose(field) - field)


def data_on(model: Model, readings: Readings) -> Data:
    """Bring magnitudes with their origin at the corner into a model's order of pixels."""
    target = model.propagator.arrange(readings)
    return Data(model, target if in_jax(target) else np.ascontiguousarray(target))
