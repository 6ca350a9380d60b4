"""What solvers, calibration and the verdict see of a problem: a model with its data, and two unknowns."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp

from pumjax.arithmetic import abs2
from pumjax.model.coupling import Coupling, Estimate
from pumjax.model.data import Data
from pumjax.model.forward import Bench, Model
from pumjax.model.noise import Noise
from pumjax.shapes import OnMasks, OnObject, Readings
from pumjax.unknowns.mask_law import MaskLaw
from pumjax.unknowns.object_law import ObjectLaw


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
