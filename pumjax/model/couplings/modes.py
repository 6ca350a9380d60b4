"""A partly coherent beam, as several modes whose intensities add. The stack of masks holds them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
from jaxtyping import Bool, Float

from pumjax._core.arithmetic import abs2, einsum, root, unit
from pumjax._core.arrays import xp
from pumjax._core.matrices import eigh
from pumjax._core.shapes import Array, Frames, Masks, OnObject, Waves
from pumjax.model.couplings.around import SameFrames
from pumjax.model.couplings.coupling import TOO_FEW, Coupling, Estimate
from pumjax.model.laws.mask_law import MaskLaw
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.optics.incoherent import Incoherent
from pumjax.model.optics.interface import Optics, Propagator, Sampling


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Modes(SameFrames):
    """Each mode lights the object as the one mask of ``inner`` would."""

    count: int = field(metadata={"static": True})

    @property
    def mode_count(self) -> int:
        return self.count

    @property
    def keeps_places(self) -> bool:
        return False

    def exit_waves(self, x: Estimate, frames: Frames) -> Waves:
        return jax.vmap(lambda mode: self.inner.waves(x._replace(mask=mode[None]), frames), 0, 1)(x.mask)

    def propagator(self, optics: Optics, build: Callable[[Optics], Propagator]) -> Propagator:
        return Incoherent(self.inner.propagator(optics, build), stacked=False)

    def light_on_object(self, mask: Masks) -> OnObject:
        return self.inner.light_on_object(_as_bright(mask))

    def lit(self, mask: Masks) -> Bool[Array, "*object"]:
        return self.inner.lit(_as_bright(mask))

    def fix_gauge(self, x: Estimate, mask: MaskLaw, object: ObjectLaw) -> Estimate:
        """Any unitary mixture of the modes gives the same frames. One has them orthogonal, and the brightest first."""
        return self.inner.fix_gauge(x._replace(mask=orthogonal(x.mask, mask.nominal)), mask, object)

    def unknown_count(self, mask: MaskLaw, object: ObjectLaw, seen: Any) -> Any:
        further = mask.unknowns_per_pixel * mask.nominal[1:].size
        return self.inner.unknown_count(mask, object, seen) + further

    def flaws(
        self, mask: MaskLaw, object: ObjectLaw, measured: Any, sampling: Sampling, smooth: bool
    ) -> dict[str, Any]:
        counted = Coupling.flaws(self, mask, object, measured, sampling, smooth)[TOO_FEW]
        return self.inner.flaws(mask, object, measured, sampling, smooth) | {TOO_FEW: counted}


def _as_bright(modes: Masks) -> Masks:
    """Return one mask with the light of all modes."""
    return root(abs2(modes).sum(axis=0, keepdims=True)).astype(modes.dtype)


def orthogonal(modes: Masks, like: Masks) -> Masks:
    """Return the orthogonal mixture of modes, brightest first, each at the phase that is nearest to ``like``."""
    vectors = eigh(einsum("ayx,byx->ab", modes, modes.conj()))[1][:, ::-1]
    modes = einsum("ak,ayx->kyx", vectors.conj(), modes)
    return modes * unit(xp.sum(modes.conj() * like, (1, 2), keepdims=True))


def shares_of(modes: Masks) -> Float[Array, " mode"]:
    """Return each mode's share of the light."""
    light = abs2(modes).sum(axis=(1, 2))
    return light / light.sum()
