"""Couplings that add one thing to another coupling, and leave the rest to it."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from jaxtyping import Bool, Float, Int

from pumjax._core.shapes import Array, Masks, Object, OnMasks, OnObject, Scalar, Shape
from pumjax.model.couplings.coupling import Coupling, Estimate
from pumjax.model.laws.mask_law import MaskLaw
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.optics.interface import Optics, Propagator, Sampling


@dataclass(frozen=True)
class Around(Coupling):
    """By default it has the shapes, the masks and the stage of ``inner``."""

    inner: Coupling

    @property
    def innermost(self) -> Coupling:
        return self.inner.innermost

    @property
    def frames_per_object(self) -> int:
        return self.inner.frames_per_object

    @property
    def mask_count(self) -> int:
        return self.inner.mask_count

    @property
    def mode_count(self) -> int:
        return self.inner.mode_count

    @property
    def shifts_mask(self) -> bool:
        return self.inner.shifts_mask

    @property
    def shifts_object(self) -> bool:
        return self.inner.shifts_object

    @property
    def keeps_places(self) -> bool:
        return self.inner.keeps_places

    @property
    def may_mix(self) -> bool:
        return self.inner.may_mix

    def object_shape(self, mask_shape: Shape) -> Shape:
        return self.inner.object_shape(mask_shape)

    def mask_shape(self, object_shape: Shape) -> Shape:
        return self.inner.mask_shape(object_shape)

    def wave_shape(self, mask_shape: Shape) -> Shape:
        return self.inner.wave_shape(mask_shape)

    def with_offsets(self, offsets: Float[Array, "frame 2"]) -> Self:
        return dataclasses.replace(self, inner=self.inner.with_offsets(offsets[: self.inner.frame_count]))

    def with_jitter(self, variance: Float[Array, "frame 2"]) -> Self:
        return dataclasses.replace(self, inner=self.inner.with_jitter(variance[: self.inner.frame_count]))

    def with_smoothness(self, smoothness: Scalar) -> Self:
        return dataclasses.replace(self, inner=self.inner.with_smoothness(smoothness))

    def lit(self, mask: Masks) -> Bool[Array, "*object"]:
        return self.inner.lit(mask)

    def unknown_count(self, mask: MaskLaw, object: ObjectLaw, seen: Any) -> Any:
        return self.inner.unknown_count(mask, object, seen)

    def mask_pixels_in_use(self, seen: Bool[Array, "*object"]) -> Bool[Array, "*mask"]:
        return self.inner.mask_pixels_in_use(seen)


@dataclass(frozen=True)
class SameFrames(Around):
    """It changes how the light goes, and so also has the frames, the exposures and the ambiguities of ``inner``."""

    @property
    def frame_count(self) -> int:
        return self.inner.frame_count

    @property
    def shows_mask_alone(self) -> bool:
        return self.inner.shows_mask_alone

    def of_frames(self, frames: Int[Array, " chosen"]) -> Self:
        return dataclasses.replace(self, inner=self.inner.of_frames(frames), mesh=None)

    def with_amplitudes(self, amplitudes: Float[Array, " frame"]) -> Self:
        return dataclasses.replace(self, inner=self.inner.with_amplitudes(amplitudes))

    def exposed_masks(self, mask: Masks, amplitudes: Float[Array, " frame"]) -> Masks:
        return self.inner.exposed_masks(mask, amplitudes)

    def propagator(self, optics: Optics, build: Callable[[Optics], Propagator]) -> Propagator:
        return self.inner.propagator(optics, build)

    def light_on_object(self, mask: Masks) -> OnObject:
        return self.inner.light_on_object(mask)

    def light_on_mask(self, f: Object) -> OnMasks:
        return self.inner.light_on_mask(f)

    def fix_gauge(self, x: Estimate, mask: MaskLaw, object: ObjectLaw) -> Estimate:
        return self.inner.fix_gauge(x, mask, object)

    def fix_ramp(self, x: Estimate, mask: MaskLaw, object: ObjectLaw) -> Estimate:
        return self.inner.fix_ramp(x, mask, object)

    def felt_slack(self, slack: Scalar) -> Scalar:
        return self.inner.felt_slack(slack)

    def flaws(
        self, mask: MaskLaw, object: ObjectLaw, measured: Any, sampling: Sampling, smooth: bool
    ) -> dict[str, Any]:
        return self.inner.flaws(mask, object, measured, sampling, smooth)
