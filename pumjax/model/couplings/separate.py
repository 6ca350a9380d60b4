"""A mask of its own for each frame, as in the paper and on an SLM: ``g_j = mask_j · f``.

The pixels are then independent, and the nearest allowed waves can be found directly. With ``w_j = g_j · conj(μ₀_j)``,
each pixel minimises ``Σ_j |g_j − μ₀_j · e^{iθ_j} · f|²`` over ``|θ_j| ≤ δ_j·π`` and allowed ``f``.
Given ``f``, ``θ_j = clip(arg(w_j · conj(f)))``. Given θ, ``f = P_o(Σ e^{−iθ_j} w_j / Σ |μ₀_j|²)``.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from pumjax._core.arithmetic import abs2, clip_phase, constant_phasor, dot, negligible, peak, ratio, root, scale
from pumjax._core.arrays import xp
from pumjax._core.shapes import Array, Frames, Masks, Object, OnMasks, OnObject, Scalar, Shape, Waves
from pumjax.model.couplings import imprint, registration
from pumjax.model.couplings.coupling import TOO_FEW, Allowed, Coupling, Estimate, per_frame
from pumjax.model.laws.mask_law import MaskLaw
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.laws.smoothness import likeness
from pumjax.model.optics.fft import pad
from pumjax.model.optics.interface import Sampling

_RANDOM_GRAIN = 0.7  # Behind a mask whose neighbours are more alike than this, a smooth object has a smooth twin.
_SAME_MASKS = 0.01  # Masks of less `variety` count as one.
_APERTURE_OPENINGS = 2  # A line across an aperture, even a ring, meets at most this many. A random mask has more.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SeparateMasks(Coupling):
    """Each frame has its own mask, on the object's grid."""

    count: int = field(metadata={"static": True})

    @property
    def frame_count(self) -> int:
        return self.count

    @property
    def mask_count(self) -> int:
        return self.count

    @property
    def keeps_places(self) -> bool:
        return True

    def exit_waves(self, x: Estimate, frames: Frames) -> Waves:
        """The object may also be the paper's iterate, which lies on the padded grid."""
        return extend(x.mask, x.object.shape)[frames] * x.object[None]

    def with_amplitudes(self, amplitudes: Float[Array, " frame"]) -> Coupling:
        return self

    def exposed_masks(self, mask: Masks, amplitudes: Float[Array, " frame"]) -> Masks:
        return scale(mask, per_frame(amplitudes, mask))

    def back_to_mask(self, waves: Waves, f: Object) -> Masks:
        return waves * f.conj()[None]

    def light_on_object(self, mask: Masks) -> OnObject:
        return abs2(self._exposed(mask)).sum(axis=0)

    def light_on_mask(self, f: Object) -> OnMasks:
        return abs2(self._exposed(f[None]))

    def nearest(self, waves: Waves, last: Estimate, allowed: Allowed) -> Estimate:
        nominal = allowed.mask.nominal
        w, weight = waves * nominal.conj(), allowed.object.inverse_illumination(self.light_on_object(nominal))
        light = ratio(abs2(w), abs2(nominal))
        if allowed.object.constraint.rays:
            f, correction = _best_ray(w, weight, light, allowed)
            return Estimate(f if allowed.object.constraint.is_cone else allowed.object.nearest(f), nominal * correction)
        f = _first_phase(w, last.object, allowed)
        for _ in range(1 if len(w) <= 2 else 2):
            correction = allowed.phase_rule.correction(w * f.conj()[None], light)
            f = allowed.object.nearest(scale(xp.sum(w * correction.conj(), axis=0), weight))
        return Estimate(f, nominal * correction)

    def undo_shift_or_twin(self, x: Estimate, mask: MaskLaw, object: ObjectLaw) -> tuple[ArrayLike, Estimate]:
        return registration.register(x, mask, object.constraint)

    def imprint(self, design: Masks, f: Object) -> Scalar:
        return imprint.imprinted_share(design, f)

    def unknown_count(self, mask: MaskLaw, object: ObjectLaw, seen: Any) -> Any:
        delta = mask.phase.delta
        seen = xp.broadcast_to(seen, mask.nominal.shape[1:])
        on_masks = ((delta > 0) & seen[None]).sum(dtype=delta.dtype) * (1 + mask.free_modulus)
        return object.unknowns_per_pixel * seen.sum(dtype=delta.dtype) + on_masks

    def mask_pixels_in_use(self, seen: Bool[Array, "*object"]) -> Bool[Array, "*mask"]:
        return seen

    def felt_slack(self, slack: Scalar) -> Scalar:
        return slack

    def variety(self, masks: Masks, sampling: Sampling) -> Any:
        rows = xp.asarray(masks / abs(masks).max()).reshape(len(masks), -1)
        power = abs2(rows).sum(axis=1)
        alike = abs2((rows * rows[:1].conj()).sum(axis=1)) / xp.maximum(power * power[0], 1e-30)
        return xp.where(sampling.varied | sampling.generic, 1, xp.sqrt(xp.maximum(1 - alike.min(), 0))).astype(
            power.dtype
        )

    def flaws(
        self, mask: MaskLaw, object: ObjectLaw, measured: Any, sampling: Sampling, smooth: bool
    ) -> dict[str, Any]:
        """A ``smooth`` object behind a random mask has a rough twin, which a prior can tell from it."""
        masks, delta, support, constraint = mask.nominal, mask.phase.delta, object.support, object.constraint
        seen = (masks != 0).any(axis=0) & (True if support is None else support) & sampling.in_view
        least, rays = delta.min(axis=0), len(constraint.rays)

        def mostly(holds: Any) -> Any:
            return 2 * (holds & seen).sum(dtype=delta.dtype) > seen.sum(dtype=delta.dtype)

        first = xp.asarray(masks).reshape(len(masks), -1)[:, xp.argmax(seen)].reshape(-1, *[1] * seen.ndim)
        uniform = ((abs(masks - first) <= 1e-5 * abs(first)) | ~seen[None]).all()
        is_open = masks[0] != 0
        pierced = (is_open[..., 1:] & ~is_open[..., :-1]).sum() > _APERTURE_OPENINGS * is_open.any(axis=-1).sum()
        one_mask = self.count == 1 or self.variety(masks, sampling) < _SAME_MASKS
        twin_is_rough = object.smooth or not mask.designed or likeness(masks / abs(masks).max()) <= _RANDOM_GRAIN
        return {
            f"delta must stay below {1 / max(rays, 1):g} for this constraint. Add a pattern with a known mask.": (
                rays > 0 and mostly(least * rays >= 1)
            ),
            "a complex object absorbs the mask's phase error unless one pattern's mask is known exactly. "
            "Add such a pattern (one without a mask will do), or constrain the object to be real.": (
                not rays and mostly(least > 0)
            ),
            "one pattern cannot tell this complex object from its twin, however often it is taken. Use several masks "
            "or several distances, or for a smooth object behind a random mask the prior Smooth().": (
                not constraint.excludes_twin
                and ~sampling.generic & one_mask & (not smooth or xp.logical_not(twin_is_rough))
            ),
            "with delta 1 a pattern says nothing of a complex object's phase, and the one other cannot tell it from "
            "its twin. Give a smaller delta, or 'auto'.": (
                self.count > 1
                and not constraint.excludes_twin
                and ~sampling.generic & mostly((delta < 1).sum(axis=0) < 2)
            ),
            "uniform masks cannot tell the object from its twin or its shifts. Use a random mask, or several "
            "distances.": (
                mask.designed
                and not (sampling.curved and constraint.excludes_twin)
                and uniform & ~pierced & xp.logical_not(sampling.varied | sampling.generic)
            ),
            TOO_FEW: measured * sampling.independent < self.unknown_count(mask, object, seen),
        }


def typical_modulus(mask: Masks) -> Scalar:
    """Return the root mean square weighted by the light: 1 for a phase mask, with or without holes."""
    size = peak(mask)
    light = abs2(scale(mask, 1 / size))
    return size * root(ratio(xp.sum(light**2), xp.sum(light)))


def extend(mask: Masks, shape: Shape) -> Masks:
    """Return masks on the paper's padded grid, where they have their `typical_modulus` and no phase."""
    return mask if mask.shape[1:] == shape else pad(mask, shape, fill=typical_modulus(mask))


def _first_phase(w: Waves, last: Object, allowed: Allowed) -> Object:
    """Return an allowed phase for the object, in which each frame has the more say the better its mask is known."""
    delta, constraint = allowed.mask.phase.delta, allowed.object.constraint
    doubt = delta + np.finfo(delta.dtype).eps
    f = xp.sum(scale(w, doubt.min(axis=0, keepdims=True) / doubt), axis=0)
    f = xp.where(allowed.keep_phase & ~negligible(abs2(last)), last, f)
    if (arc := constraint.arc) is None:
        return f
    axis = complex(constraint.axis)
    return clip_phase(f * axis.conjugate(), xp.asarray(constant_phasor(math.pi * arc), f.dtype)) * axis


def _best_ray(w: Waves, weight: OnObject, light: OnMasks, allowed: Allowed) -> tuple[Object, Masks]:
    """Solve exactly on each half-line, and keep the one that reaches furthest."""

    def along(ray: complex) -> tuple[OnObject, Object, Masks]:
        turned = w if ray == 1 else w * complex(ray).conjugate()
        correction = allowed.phase_rule.correction(turned, light)
        length = xp.maximum(dot(turned, correction).sum(axis=0), 0) * weight
        return length, scale(xp.asarray(ray, w.dtype), length), correction

    (length, f, correction), *others = map(along, allowed.object.constraint.rays)
    for other_length, other_f, other_correction in others:
        better = other_length > length
        length, f = xp.maximum(other_length, length), xp.where(better, other_f, f)
        correction = xp.where(better[None], other_correction, correction)
    return f, correction
