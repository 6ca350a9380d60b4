"""One mask for all frames, and an object of its own for each: ``g_j = mask · f_j``."""

from dataclasses import dataclass, field
from typing import Any

import jax

from pumjax._core.arithmetic import abs2, unit
from pumjax._core.arrays import xp
from pumjax._core.shapes import Frames, Masks, Object, OnMasks, OnObject, Shape, Waves
from pumjax.model.couplings.coupling import Coupling, Estimate
from pumjax.model.couplings.separate import SeparateMasks
from pumjax.model.laws.mask_law import MaskLaw
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.optics.interface import Sampling

_SHARED_PHASE = (
    "complex objects can all pass one pattern of phases to the mask. "
    "Add a frame with no object (empty=, or --empty), or constrain the objects to be real."
)
_SHARED_SIGNS = (
    "real objects can all pass one pattern of signs to the mask. "
    "Add a frame with no object (empty=, or --empty), or constrain them to be non-negative."
)
_SHARED_MODULUS = (
    "the objects can all pass one pattern of brightness to the mask. "
    "Add a frame with no object (empty=, or --empty), or leave free_modulus out."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Series(Coupling):
    """The object has a frame axis first."""

    count: int = field(metadata={"static": True})

    @property
    def frame_count(self) -> int:
        return self.count

    @property
    def frames_per_object(self) -> int:
        return 1

    @property
    def keeps_places(self) -> bool:
        return True

    def object_shape(self, mask_shape: Shape) -> Shape:
        return (self.count, *mask_shape)

    def mask_shape(self, object_shape: Shape) -> Shape:
        return object_shape[1:]

    def exit_waves(self, x: Estimate, frames: Frames) -> Waves:
        return x.mask * x.object[frames]

    def light_on_object(self, mask: Masks) -> OnObject:
        return abs2(self._exposed(xp.broadcast_to(mask, self.object_shape(mask.shape[1:]))))

    def light_on_mask(self, f: Object) -> OnMasks:
        return abs2(self._exposed(f)).sum(axis=0, keepdims=True)

    def fix_gauge(self, x: Estimate, mask: MaskLaw, object: ObjectLaw) -> Estimate:
        """No detector sees the mean phase of an object, so each is turned to have none."""
        return with_no_mean_phase(super().fix_gauge(x, mask, object), object)

    def flaws(
        self, mask: MaskLaw, object: ObjectLaw, measured: Any, sampling: Sampling, smooth: bool
    ) -> dict[str, Any]:
        """If the mask is known, each frame is a problem of its own. If not, only what the objects share is in doubt."""
        constraint, uncertain = object.constraint, mask.phase.delta.max() > 0
        shared = {
            _SHARED_PHASE: uncertain & (not constraint.rays),
            _SHARED_SIGNS: (mask.phase.delta.max() * len(constraint.rays) >= 1) & (len(constraint.rays) > 1),
            _SHARED_MODULUS: ~mask.known & (mask.free_modulus and not constraint.fixes_modulus),
        }
        if self.count == 1:
            return shared | SeparateMasks(1).flaws(mask, object.of_one(), measured, sampling.of_one(), smooth)
        alone = SeparateMasks(1).flaws(mask.as_known(), object.of_one(), measured, sampling.of_one(), smooth)
        return shared | alone | super().flaws(mask, object, measured, sampling, smooth)


def with_no_mean_phase(x: Estimate, law: ObjectLaw) -> Estimate:
    """Turn each object so that its sum is positive, unless the constraint ties its phase."""
    if law.constraint.excludes_twin:
        return x
    return x._replace(object=law.per_object(lambda f: f * unit(f.sum()).conj(), x.object))
