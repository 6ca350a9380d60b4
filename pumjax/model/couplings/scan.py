"""One mask for all patterns, which moves against the object or the object against it."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from pumjax._core.arithmetic import abs2
from pumjax._core.arrays import concrete, xp
from pumjax._core.programs import program
from pumjax._core.shapes import ALL, Array, Frames, Masks, Object, OnMasks, OnObject, Scalar, Shape, Waves
from pumjax.model.couplings.coupling import Coupling, Estimate
from pumjax.model.couplings.ramp import levelled
from pumjax.model.laws.mask_law import MaskLaw
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.laws.smoothness import local_mean
from pumjax.model.optics.devices import each_pattern
from pumjax.model.optics.interface import Sampling

_LOBES = 8  # Of the Lanczos window that shifts an object. Fewer lose fine detail, and more only cost time.
_PLAY = 8  # Pixels by which fitted, and so fractional, positions may leave the stated range. The edge goes on there.
REACH = _LOBES + _PLAY  # Pixels around its stated patch that a frame may show.
_LEAST_OVERLAP = 0.3  # Of the lit area with its nearest neighbour. With less, mask and object cannot be told apart.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scan(Coupling):
    """Where the frames were taken. One array stays, and each exit wave is it times a patch of the other."""

    shifts: Float[Array, "frame 2"]
    """The corner of each patch."""
    neighbours: Float[Array, "position 2"]
    """The step from each distinct position to the nearest other one."""
    span: Shape = field(metadata={"static": True})
    """By how many pixels the array that moves is the larger."""
    moves_mask: bool = field(metadata={"static": True})
    fractional: bool = field(metadata={"static": True})
    flaw: str = field(default="", metadata={"static": True})
    """Why the pattern of these positions cannot tell an uncertain mask from the object, if so."""
    jitter: Float[Array, "frame 2"] | None = None
    """See `Instrument`."""
    smoothness: Scalar | None = None
    """Of a moving mask. See `Instrument`. By default a mask has flat pixels, and an object is smooth."""
    taps: Float[Array, "frame 2 tap"] | None = None
    """The frames' `_weights`, if they were computed once for several uses."""

    @property
    def frame_count(self) -> int:
        return len(self.shifts)

    @property
    def shifts_mask(self) -> bool:
        return self.moves_mask

    @property
    def shifts_object(self) -> bool:
        return not self.moves_mask

    def object_shape(self, mask_shape: Shape) -> Shape:
        return self._widened(mask_shape, -1 if self.moves_mask else 1)

    def mask_shape(self, object_shape: Shape) -> Shape:
        return self._widened(object_shape, 1 if self.moves_mask else -1)

    def wave_shape(self, mask_shape: Shape) -> Shape:
        return min(mask_shape, self.object_shape(mask_shape))

    def _widened(self, shape: Shape, spans: int) -> Shape:
        return tuple(side + spans * span for side, span in zip(shape, self.span, strict=True))

    def of_frames(self, frames: Int[Array, " chosen"]) -> "Scan":
        own = {"shifts": self.shifts, "jitter": self.jitter, "amplitudes": self.amplitudes}
        some = dataclasses.replace(self, mesh=None, **jax.tree.map(lambda x: x[frames], own))
        return dataclasses.replace(some, taps=some._weights(ALL)) if self.fractional else some

    def with_offsets(self, offsets: Float[Array, "frame 2"]) -> "Scan":
        return dataclasses.replace(self, shifts=self.shifts + offsets, fractional=True)

    def with_jitter(self, variance: Float[Array, "frame 2"]) -> "Scan":
        if self.moves_mask:
            raise ValueError("The instrument's jitter is that of a moving object, but the mask moves. Leave it out.")
        return dataclasses.replace(self, jitter=variance, fractional=True)

    def with_smoothness(self, smoothness: Scalar) -> "Coupling":
        return (
            dataclasses.replace(self, smoothness=smoothness) if self.moves_mask else super().with_smoothness(smoothness)
        )

    def exit_waves(self, x: Estimate, frames: Frames) -> Waves:
        moving, fixed = (x.mask[0], x.object) if self.moves_mask else (x.object, x.mask[0])
        return self._patches(moving, frames, self._lobes) * fixed[None]

    @property
    def _lobes(self) -> int:
        """The neighbours on each side that a shift mixes."""
        return self.fractional * (1 if self.moves_mask and self.smoothness is None else _LOBES)

    def _patches(self, moving: Array, frames: Frames, lobes: int) -> Array:
        """Return ``moving(r + s_j)`` for some frames. With no ``lobes`` the shifts are rounded."""
        from scipy.fft import next_fast_len  # Slow to import, and only scans need it.

        shape, play = self._widened(moving.shape, -1), _PLAY * self.fractional
        margins = [next_fast_len(side + 2 * lobes - 1, real=True) - side if lobes else 0 for side in shape]
        sides = [side + margin for side, margin in zip(shape, margins, strict=True)]

        def patch(padded: Array, place: tuple[Array, Array | None]) -> Array:
            shift, taps = place
            corner = jnp.floor(shift) if lobes else jnp.round(shift)
            part = lax.dynamic_slice(padded, corner.astype(jnp.int32) + play + (lobes > 0), sides)
            if taps is None:
                return part
            return _filtered(part, *taps)[: shape[0], : shape[1]]

        padded = jnp.pad(moving, [(play + lobes, play + margin) for margin in margins], mode="edge")
        places = (
            self.shifts[frames],
            (self._weights(frames) if self.taps is None else self.taps[frames]) if lobes else None,
        )
        return each_pattern(self.mesh if frames is ALL else None, jax.vmap(patch, (None, 0)), padded, places)

    def _weights(self, frames: Frames) -> Float[Array, "frame 2 tap"]:
        """Return the `_taps` of some frames, on both axes."""
        shifts, jitter = jax.tree.map(lambda x: x[frames], (self.shifts, self.jitter))
        return jax.vmap(jax.vmap(self._taps))(shifts - jnp.floor(shifts), jitter)

    def _taps(self, fraction: Scalar, jitter: Scalar | None) -> Float[Array, " tap"]:
        """Return the weights of the neighbours that shift by a fraction of a pixel."""
        lobes = self._lobes
        places = np.arange(1 - lobes, lobes + 1).astype(fraction.dtype)
        flat = (places == 0) * (1 - fraction) + (places == 1) * fraction
        if lobes == 1:
            return flat
        taps = jnp.sinc(places - fraction) * jnp.sinc((places - fraction) / lobes)
        if jitter is not None:  # To first order in the object's contrast, its motion blurs it.
            taps += jitter / 2 * jnp.diff(jnp.pad(taps, 1), 2)
        taps /= taps.sum()
        return taps if self.smoothness is None else flat + self.smoothness * (taps - flat)

    @property
    def may_mix(self) -> bool:
        """Its light allows for the pixels that a fractional shift mixes."""
        return False

    @program
    def light_on_object(self, mask: Masks) -> OnObject:
        return self._light_on_fixed(mask[0]) if self.moves_mask else self._light_on_moving(mask[0])

    @program
    def light_on_mask(self, f: Object) -> OnMasks:
        return (self._light_on_moving(f) if self.moves_mask else self._light_on_fixed(f))[None]

    def _light_on_fixed(self, moving: Array) -> Array:
        return abs2(self._exposed(self._patches(moving, ALL, self._lobes))).sum(axis=0)

    def _light_on_moving(self, fixed: Array) -> Array:
        """Add the light of each frame at its nearest whole shift. Lanczos weights could make some of it negative."""
        on_frames = abs2(self._exposed(jnp.broadcast_to(fixed, (self.frame_count, *fixed.shape))))
        blank = jnp.zeros(self._widened(fixed.shape, 1), on_frames.dtype)
        (light,) = jax.vjp(lambda moving: self._patches(moving, ALL, 0), blank)[1](on_frames)
        return jnp.maximum(light, local_mean(light)) if self.fractional else light  # Interpolation reaches further.

    def fix_ramp(self, x: Estimate, mask: MaskLaw, object: ObjectLaw) -> Estimate:
        """A constraint on the phase has pinned it already."""
        if object.constraint.excludes_twin:
            return x
        return levelled(x, mask, self.light_on_mask(x.object)[0], self.light_on_object(x.mask))

    def flaws(
        self, mask: MaskLaw, object: ObjectLaw, measured: Any, sampling: Sampling, smooth: bool
    ) -> dict[str, Any]:
        width = np.array(self.wave_shape(mask.nominal.shape[1:]), self.neighbours.dtype)
        if self.shifts_object and not mask.free_modulus:  # The first guess of a beam may be far narrower than it is.
            light = abs(mask.nominal[0] / abs(mask.nominal).max()) ** 2
            width = xp.stack([profile.sum() ** 2 / (profile**2).sum() for profile in (light.sum(1), light.sum(0))])
        overlap = xp.median(xp.prod(xp.maximum(1 - abs(self.neighbours) / width[None], 0), axis=1))
        share = f"only {overlap:.0%}" if concrete(overlap) else "too little"
        return {
            f"neighbouring positions overlap by {share} of the lit area. Move in smaller steps.": (
                ~mask.known & (overlap < _LEAST_OVERLAP)
            ),
            self.flaw: ~mask.known & bool(self.flaw),
        } | super().flaws(mask, object, measured, sampling, smooth)


def _filtered(part: Array, rows: Float[Array, " tap"], columns: Float[Array, " tap"]) -> Array:
    """Return each pixel's weighted sum with those that follow it. At the far edges that wraps around."""
    down, across = (jnp.fft.fft(taps, side).conj() for taps, side in zip((rows, columns), part.shape, strict=True))
    return jnp.fft.ifft2(jnp.fft.fft2(part) * jnp.outer(down, across))
