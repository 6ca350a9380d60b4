"""Frames with no object, beside those of any coupling. They show the mask alone, and the light that falls on it."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pumjax.model.coupling import Coupling, Estimate, per_frame
from pumjax.model.series import with_no_mean_phase
from pumjax.optics.interface import Sampling
from pumjax.shapes import ALL, Frames, Masks, Object, OnMasks, OnObject, Scalar, Shape, Waves
from pumjax.unknowns.mask_law import MaskLaw
from pumjax.unknowns.object_law import ObjectLaw


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EmptyFrames:
    """The last frames of a problem. Each was taken as one of the first was, but with no object."""

    count: int = field(metadata={"static": True})
    amplitude: Scalar
    """The root of their exposure over that of the other frames."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WithEmpty(Coupling):
    """The frames of ``inner``, and then the empty ones."""

    inner: Coupling
    empty: EmptyFrames

    @property
    def frame_count(self) -> int:
        return self.inner.frame_count + self.empty.count

    @property
    def frames_per_object(self) -> int:
        return self.inner.frames_per_object

    @property
    def mask_count(self) -> int:
        return self.inner.mask_count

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
    def shows_mask_alone(self) -> bool:
        return True

    def object_shape(self, mask_shape: Shape) -> Shape:
        return self.inner.object_shape(mask_shape)

    def mask_shape(self, object_shape: Shape) -> Shape:
        return self.inner.mask_shape(object_shape)

    def wave_shape(self, mask_shape: Shape) -> Shape:
        return self.inner.wave_shape(mask_shape)

    def with_offsets(self, offsets: Float[Array, "frame 2"]) -> Coupling:
        return dataclasses.replace(self, inner=self.inner.with_offsets(offsets[: self.inner.frame_count]))

    def with_jitter(self, variance: Float[Array, "frame 2"]) -> Coupling:
        return dataclasses.replace(self, inner=self.inner.with_jitter(variance[: self.inner.frame_count]))

    def exit_waves(self, x: Estimate, frames: Frames) -> Waves:
        inner, clear = self.inner, x._replace(object=jnp.full_like(x.object, self.empty.amplitude))
        if frames is ALL:
            return jnp.concatenate([inner.exit_waves(x, ALL), inner.exit_waves(clear, slice(self.empty.count))])
        index = jnp.arange(self.frame_count)[frames]
        full, empty = (inner.exit_waves(one, index % inner.frame_count) for one in (x, clear))
        return jnp.where(per_frame(index < inner.frame_count, full), full, empty)

    def _amplitudes(self) -> Float[Array, " frame"]:
        return jnp.ones(self.frame_count, self.empty.amplitude.dtype) if self.amplitudes is None else self.amplitudes

    def _with_objects(self) -> Coupling:
        """Return the coupling of the frames that have an object, at their exposures."""
        own = None if self.amplitudes is None else self.amplitudes[: self.inner.frame_count]
        return dataclasses.replace(self.inner, amplitudes=own)

    def light_on_object(self, mask: Masks) -> OnObject:
        return self._with_objects().light_on_object(mask)

    def light_on_mask(self, f: Object) -> OnMasks:
        count = self.inner.frame_count
        own = jnp.pad(self.empty.amplitude * self._amplitudes()[count:], (0, count - self.empty.count))
        clear = dataclasses.replace(self.inner, amplitudes=own).light_on_mask(jnp.ones_like(f))
        return self._with_objects().light_on_mask(f) + clear

    def lit(self, mask: Masks) -> Bool[Array, "*object"] | None:
        return self.inner.lit(mask)

    def fix_gauge(self, x: Estimate, mask: MaskLaw, object: ObjectLaw) -> Estimate:
        """The empty frames leave only the mean phase open."""
        return with_no_mean_phase(x, object)

    def unknown_count(self, mask: MaskLaw, object: ObjectLaw, seen: Any) -> Any:
        return self.inner.unknown_count(mask, object, seen)

    def mask_pixels_in_use(self, seen: Bool[Array, "*object"]) -> Bool[Array, "*mask"]:
        return self.inner.mask_pixels_in_use(seen)

    def flaws(
        self, mask: MaskLaw, object: ObjectLaw, measured: Any, sampling: Sampling, smooth: bool
    ) -> dict[str, Any]:
        """The empty frames settle the mask, if there are data enough. What is left is the problem of a known one."""
        known = self.inner.flaws(mask.as_known(), object, measured, sampling, smooth)
        return known | super().flaws(mask, object, measured, sampling, smooth)
