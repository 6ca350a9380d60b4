"""Free space between object and mask: ``g = mask · P f``, or with the mask first ``g = f · P mask``.

P commutes with shifts and turns. So it acts once, on whichever the light meets first, and any coupling does the rest.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from pumjax._core.arithmetic import scale
from pumjax._core.arrays import AnyArray, xp
from pumjax._core.shapes import Array, Frames, Masks, Object, OnMasks, OnObject, Shape, Waves
from pumjax.model.couplings.around import SameFrames
from pumjax.model.couplings.coupling import Coupling, Estimate
from pumjax.model.laws.mask_law import MaskLaw
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.optics.angular_spectrum import FreeSpace, free_space
from pumjax.model.optics.interface import Optics, Sampling
from pumjax.model.optics.physical import PhysicalOptics

_SPECKLE_DAMPING = (
    0.3  # Of the mean light. With none, noise in the dark spots misleads a prior, and the search is lost.
)
_TWIN_BEHIND = (
    "with no design, a far field cannot tell a complex object from its twin on the other side of the mask. "
    "Leave the gap out, choose the half turn, and then call refocus."
)


@dataclass(frozen=True)
class Gap(SameFrames):
    """What both orders share."""

    margin: Shape = field(metadata={"static": True})
    """By how many pixels the object reaches beyond that of ``inner``, at each edge. It may be negative."""
    space: FreeSpace | None = None
    """P, once `on_bench` has computed it."""

    @property
    def keeps_places(self) -> bool:
        return False

    @property
    def _space(self) -> FreeSpace:
        assert self.space is not None
        return self.space

    def _grown(self, shape: Shape, times: int = 1) -> Shape:
        return (*shape[:-2], *(side + 2 * times * more for side, more in zip(shape[-2:], self.margin, strict=True)))

    def _over_mask(self, flags: Any) -> Any:
        """Return marks on the object's pixels as marks on those of ``inner``'s object. One flag stands for all."""
        return resized(flags, self._grown(flags.shape, -1), "constant") if getattr(flags, "ndim", 0) else flags

    def _with_space(self, optics: Optics, source: Shape, target: Shape) -> "Gap":
        assert isinstance(optics, PhysicalOptics)
        space = free_space(optics.wavelength, optics.gap, optics.pixel, source[-2:], target[-2:])
        return dataclasses.replace(self, space=space)

    def object_shape(self, mask_shape: Shape) -> Shape:
        return self._grown(self.inner.object_shape(mask_shape))

    def mask_shape(self, object_shape: Shape) -> Shape:
        return self.inner.mask_shape(self._grown(object_shape, -1))

    def fix_ramp(self, x: Estimate, mask: MaskLaw, object: ObjectLaw) -> Estimate:
        """Across a gap a ramp also moves the light, so it cannot pass from one array to the other as it is."""
        return x

    def unknown_count(self, mask: MaskLaw, object: ObjectLaw, seen: Any) -> Any:
        return self.inner.unknown_count(mask, object, self._over_mask(seen))

    def mask_pixels_in_use(self, seen: Bool[Array, "*object"]) -> Bool[Array, "*mask"]:
        return self.inner.mask_pixels_in_use(self._over_mask(seen))

    def flaws(
        self, mask: MaskLaw, object: ObjectLaw, measured: Any, sampling: Sampling, smooth: bool
    ) -> dict[str, Any]:
        law = dataclasses.replace(object, support=self._over_mask(object.support))
        flaws = self.inner.flaws(
            mask, law, measured, sampling._replace(in_view=self._over_mask(sampling.in_view)), smooth
        )
        may_turn = self.inner.keeps_places and not (mask.designed or sampling.curved or object.constraint.excludes_twin)
        return flaws | {_TWIN_BEHIND: ~mask.known & may_turn}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ObjectFirst(Gap):
    """The light passes the object, the gap and then the mask."""

    open_edges: bool = field(default=False, metadata={"static": True})
    """Whether the object goes on beyond its edges, with the mean value of its rim. Otherwise it is dark there."""

    def on_bench(self, optics: Optics, design: Masks) -> Coupling:
        return self._with_space(optics, self.object_shape(design.shape[1:]), self.inner.object_shape(design.shape[1:]))

    def _at_mask(self, f: Object) -> Object:
        if not self.open_edges:
            return self._space.forward(f)
        rim = xp.concatenate([f[..., 0, :], f[..., -1, :], f[..., 1:-1, 0], f[..., 1:-1, -1]], axis=-1)
        beyond = rim.mean(axis=-1)[..., None, None]
        return self._space.forward(f - beyond) + beyond  # A plane wave crosses the gap unchanged.

    def exit_waves(self, x: Estimate, frames: Frames) -> Waves:
        return self.inner.waves(x._replace(object=self._at_mask(x.object)), frames)

    def light_on_object(self, mask: Masks) -> OnObject:
        return self._space.gathered(self.inner.light_on_object(mask))

    def light_on_mask(self, f: Object) -> OnMasks:
        return self.inner.light_on_mask(self._at_mask(f))

    def lit(self, mask: Masks) -> Bool[Array, "*object"]:
        return Coupling.lit(self, mask)

    def object_step(self, waves: Waves, mask: Masks, damping: float) -> Object:
        return _step_across(self.back_to_object(waves, mask), self.inner.light_on_object(mask))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MaskFirst(Gap):
    """The light passes the mask, the gap and then the object."""

    def wave_shape(self, mask_shape: Shape) -> Shape:
        return self.inner.wave_shape(self._grown(mask_shape))

    def on_bench(self, optics: Optics, design: Masks) -> Coupling:
        return self._with_space(optics, design.shape, self._grown(design.shape))

    def exit_waves(self, x: Estimate, frames: Frames) -> Waves:
        return self.inner.waves(x._replace(mask=self._space.forward(x.mask)), frames)

    def light_on_object(self, mask: Masks) -> OnObject:
        return self.inner.light_on_object(self._space.forward(mask))

    def light_on_mask(self, f: Object) -> OnMasks:
        return self._space.gathered(self.inner.light_on_mask(f))

    def lit(self, mask: Masks) -> Bool[Array, "*object"]:
        return self.inner.lit(self._space.forward(mask))

    def object_step(self, waves: Waves, mask: Masks, damping: float) -> Object:
        """The mask's light arrives as speckle. Its dark spots keep more of their last values, and less of the noise."""
        light = self.light_on_object(mask)
        least = xp.maximum(_SPECKLE_DAMPING * light.mean(), damping * light.max())
        return scale(self.back_to_object(waves, mask), 1 / (light + least))

    def mask_step(self, waves: Waves, f: Object, damping: float) -> Masks:
        return _step_across(self.back_to_mask(waves, f), self.inner.light_on_mask(f))


def _step_across(change: Array, light: Array) -> Array:
    """Divide a change by the light beyond the gap. A pixel reaches many there, so the brightest is added.

    In even light that is half a step. A whole one lets single pixels settle at zero, with the mask turned to match.
    """
    usual = resized(light, change.shape, "edge") + light.max(axis=(-2, -1), keepdims=True)
    return scale(change, 1 / (usual + np.finfo(light.dtype).eps * (1 + light.max())))


def resized(x: AnyArray, shape: Shape, mode: str) -> AnyArray:
    """Crop or pad the last two axes around their middle."""
    more = [(new - old) // 2 for new, old in zip(shape[-2:], x.shape[-2:], strict=True)]
    x = x[(..., *(slice(-n, n) if n < 0 else slice(None) for n in more))]
    return xp.pad(x, [(0, 0)] * (x.ndim - 2) + [(max(n, 0),) * 2 for n in more], mode=mode)
