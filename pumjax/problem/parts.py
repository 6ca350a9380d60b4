"""What solvers, calibration and the verdict see of a problem: a model with its data, and two unknowns."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp

from pumjax._core.arithmetic import abs2
from pumjax._core.shapes import Flag, Object, OnMasks, OnObject, Readings, Scalar
from pumjax.model.couplings.coupling import Coupling, Estimate
from pumjax.model.couplings.half_turn import half_turned, object_distance
from pumjax.model.data import Data
from pumjax.model.forward import Bench, Model
from pumjax.model.laws.mask_law import MaskLaw
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.noise import Noise


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parts:
    """A problem taken apart. `Problem.parts` makes them."""

    bench: Bench
    readings: Readings
    """The magnitudes with their origin at the corner, and −1 in unmeasured pixels."""
    data: Data
    """The same, with the bench's model."""
    noise: Noise
    mask: MaskLaw
    object: ObjectLaw

    @property
    def model(self) -> Model:
        return self.data.model

    @property
    def coupling(self) -> Coupling:
        return self.data.model.coupling

    @property
    def has_unknown_beam(self) -> bool:
        """Whether one mask of a free modulus is seen in many frames of one object, and has a first guess."""
        shared = self.coupling.frames_per_object > self.coupling.mask_count
        return self.mask.free_modulus and self.mask.designed and shared

    @property
    def has_moving_diffuser(self) -> bool:
        """Whether a stage shifts a mask with no design, in the near field."""
        return not self.mask.designed and self.coupling.shifts_mask and self.bench.optics.images

    @property
    def needs_search(self) -> bool:
        """False if a descent leads from a first fit to the answer."""
        return not (self.has_unknown_beam or self.has_moving_diffuser or self.object.smooth)

    @property
    def half_turn_is_open(self) -> Flag | None:
        """Whether `half_turned` objects and masks fit as well. None if this kind of bench never leaves that open."""
        if self.bench.optics.images or not self.coupling.keeps_places:
            return None
        if not (self.object.series or self.coupling.shows_mask_alone):  # The coupling's flaws name the twin.
            return None
        support = self.object.support
        return (self.mask.phase.delta.min() >= 1) & (support is None or (support == half_turned(support)).all())

    def object_distance(self, f: Object, reference: Object) -> Scalar:
        """Return how far two objects lie apart, after all that the data leave open."""
        return object_distance(f, reference, self.object, self.half_turn_is_open)

    def inverse_illumination(self) -> OnObject:
        """Return 1 over the nominal masks' light on the object, and 0 in pixels that are not fitted."""
        return self.object.inverse_illumination(self.coupling.light_on_object(self.mask.nominal))

    def light_through_masks(self, x: Estimate) -> OnMasks:
        """Return the light that passes each pixel of the masks, and 0 in those whose phase is known."""
        return jnp.where(self.mask.phase.delta > 0, abs2(x.mask) * self.coupling.light_on_mask(x.object), 0)

    def with_numbers(self, numbers: dict[str, jax.Array]) -> Self:
        """Return the parts with some of the instrument's numbers replaced."""
        if not numbers:
            return self
        bench = self.bench.with_numbers(numbers)
        mask = dataclasses.replace(self.mask, nominal=bench.true_masks(), cancelled_share=bench.cancelled_share())
        return dataclasses.replace(self, bench=bench, data=data_on(bench.model(), self.readings), mask=mask)

    def with_readings(self, readings: Readings) -> Self:
        """Return the parts with other magnitudes, such as the same ones less some pixels."""
        return dataclasses.replace(self, readings=readings, data=data_on(self.model, readings))


def data_on(model: Model, readings: Readings) -> Data:
    """Bring `Parts.readings` into a model's order of pixels."""
    return Data(model, model.propagator.arrange(readings))
