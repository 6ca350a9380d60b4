"""Frames with no object, beside those of any coupling. They show the mask alone, and the light that falls on it."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from pumjax._core.arrays import xp
from pumjax._core.shapes import ALL, Array, Frames, Masks, Object, OnMasks, OnObject, Scalar, Waves
from pumjax.model.couplings.around import Around
from pumjax.model.couplings.coupling import Coupling, Estimate, per_frame
from pumjax.model.couplings.series import with_no_mean_phase
from pumjax.model.laws.mask_law import MaskLaw
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.optics.interface import Sampling


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EmptyFrames:
    """The last frames of a problem. Each was taken as one of the first was, but with no object."""

    count: int = field(metadata={"static": True})
    amplitude: Scalar
    """The root of their exposure over that of the other frames."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WithEmpty(Around):
    """The frames of ``inner``, and then the empty ones."""

    empty: EmptyFrames

    @property
    def frame_count(self) -> int:
        return self.inner.frame_count + self.empty.count

    @property
    def shows_mask_alone(self) -> bool:
        return True

    def exit_waves(self, x: Estimate, frames: Frames) -> Waves:
        inner, clear = self.inner, x._replace(object=xp.full_like(x.object, self.empty.amplitude))
        if frames is ALL:
            return xp.concatenate([inner.exit_waves(x, ALL), inner.exit_waves(clear, slice(self.empty.count))])
        index = jnp.arange(self.frame_count)[frames]
        full, empty = (inner.exit_waves(one, index % inner.frame_count) for one in (x, clear))
        return xp.where(per_frame(index < inner.frame_count, full), full, empty)

    def _amplitudes(self) -> Float[Array, " frame"]:
        return xp.ones(self.frame_count, self.empty.amplitude.dtype) if self.amplitudes is None else self.amplitudes

    def _with_objects(self) -> Coupling:
        """Return the coupling of the frames that have an object, at their exposures."""
        own = None if self.amplitudes is None else self.amplitudes[: self.inner.frame_count]
        return dataclasses.replace(self.inner, amplitudes=own)

    def light_on_object(self, mask: Masks) -> OnObject:
        return self._with_objects().light_on_object(mask)

    def light_on_mask(self, f: Object) -> OnMasks:
        count = self.inner.frame_count
        own = xp.pad(self.empty.amplitude * self._amplitudes()[count:], (0, count - self.empty.count))
        clear = dataclasses.replace(self.inner, amplitudes=own).light_on_mask(xp.ones_like(f))
        return self._with_objects().light_on_mask(f) + clear

    def fix_gauge(self, x: Estimate, mask: MaskLaw, object: ObjectLaw) -> Estimate:
        """The empty frames leave only the mean phase open."""
        return with_no_mean_phase(x, object)

    def flaws(
        self, mask: MaskLaw, object: ObjectLaw, measured: Any, sampling: Sampling, smooth: bool
    ) -> dict[str, Any]:
        """The empty frames settle the mask, if there are data enough. What is left is the problem of a known one."""
        known = self.inner.flaws(mask.as_known(), object, measured, sampling, smooth)
        return known | super().flaws(mask, object, measured, sampling, smooth)
