"""The mask as an unknown: its nearest allowed value, its free parameters, and how many they are."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import numpy as np

from pumjax._core.arithmetic import abs2, angle, clip_phase, dot, modulus, norm, phasor, ratio, scale, unit
from pumjax._core.arrays import xp
from pumjax._core.shapes import Array, Flag, Masks, OnMasks, Scalar, Shape
from pumjax.model.laws.phase_law import HardBound, PhaseRule

_CENTRING = 1.5  # The pull of a Gaussian law with the variance of an even one.
_INSIDE = 0.99999  # A parameter for a phase exactly on its bound would have no gradient, and would stay there.


@dataclass(frozen=True)
class UnknownMask:
    """A mask with no design, such as a diffuser. Pass it in place of the mask.

    Its modulus is 1 unless ``free_modulus``. It needs a series, an empty frame or shifts.

    Args:
        shape: Its rows and columns. Under ``mask_shifts`` that is the whole plate. In the near field it may be left
            out, and is then the detector's view with a margin.
    """

    shape: Shape | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MaskLaw:
    """Masks of a known modulus, whose phase may differ from the nominal one."""

    nominal: Masks
    """The design, as the instrument realises it."""
    phase: HardBound
    designed: bool = field(default=True, kw_only=True, metadata={"static": True})
    """False if nothing is known of the masks. The nominal ones then only stand in for them."""
    free_modulus: ClassVar[bool] = False

    def as_known(self) -> "MaskLaw":
        """Return the law that would hold if the nominal masks were exact."""
        return MaskLaw(self.nominal, HardBound(0 * self.phase.delta), designed=self.designed)

    @property
    def known(self) -> Flag:
        """Whether every mask is known exactly."""
        return self.phase.delta.max() == 0

    @property
    def unknowns_per_pixel(self) -> Scalar:
        """The mean number of real unknowns in a pixel."""
        return (self.phase.delta > 0).mean(dtype=self.phase.delta.dtype)

    def correction(self, mask: Masks) -> Masks:
        """Return ``e^{iθ}``, for the phase θ by which masks differ from the nominal ones."""
        return unit(mask * self.nominal.conj())

    def clipped_phase(self, mask: Masks) -> Masks:
        """Return the nearest masks with the nominal modulus and an allowed phase."""
        return self.nominal * clip_phase(mask * unit(self.nominal).conj(), self.phase.edge)

    def clipped(self, mask: Masks) -> Masks:
        """Return the nearest allowed masks."""
        return self.clipped_phase(mask)

    def likeliest(self, wanted: Masks, light: OnMasks, rule: PhaseRule, misfit: Scalar) -> Masks:
        """Return the likeliest allowed masks, where data with this mean square ``misfit`` ask for ``wanted``."""
        asked, light = self.correction(wanted), light * abs2(wanted)
        # A few pixels may be tied to no others. A pull that fades with the misfit keeps those near the nominal phase.
        bound = np.pi * self.phase.limit
        pull = ratio(xp.where(bound < np.pi, _CENTRING * misfit, 0), bound**2)
        correction = rule.correction(scale(asked, light) + pull.astype(asked.dtype), light)
        return self._with_modulus(unit(self.nominal) * correction, wanted)

    def _with_modulus(self, direction: Masks, wanted: Masks) -> Masks:
        return scale(direction, modulus(self.nominal))

    def excess_size(self, mask: Masks) -> Scalar:
        """Return the factor by which fitted masks are larger than the nominal ones."""
        return ratio(norm(mask), norm(self.nominal))

    def to_parameters(self, mask: Masks) -> Any:
        """Return real parameters of a size near 1, for an optimizer. Any values of them give allowed masks."""
        share = ratio(angle(mask * self.nominal.conj()), np.pi * self.phase.limit)
        return xp.arcsin(xp.clip(share, -_INSIDE, _INSIDE))

    def from_parameters(self, parameters: Any) -> Masks:
        """Undo `to_parameters`."""
        return self.nominal * phasor(np.pi * self.phase.limit * xp.sin(parameters))

    def errors_of(self, mask: Masks) -> Array:
        """Return what of fitted masks stays the same when the instrument changes: their phase errors."""
        return xp.where(self.phase.delta > 0, angle(mask * self.nominal.conj()), 0)

    def excess(self, errors: OnMasks) -> OnMasks:
        """Return how far phase errors pass their bound."""
        return xp.maximum(xp.abs(errors) - np.pi * self.phase.limit, 0)

    def with_errors(self, errors: Array) -> Masks:
        """Undo `errors_of`."""
        return self.nominal * phasor(errors)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FreeModulus(MaskLaw):
    """A mask whose modulus is unknown too, such as a beam."""

    fitted: Flag
    """False holds the modulus at the nominal one."""
    free_modulus = True

    @property
    def known(self) -> Flag:
        return super().known & ~self.fitted

    @property
    def unknowns_per_pixel(self) -> Scalar:
        return super().unknowns_per_pixel + self.fitted.astype(self.phase.delta.dtype)

    def correction(self, mask: Masks) -> Masks:
        """A pixel that the first guess leaves dark may gain light of any phase."""
        return unit(mask * unit(self.nominal).conj())

    def clipped(self, mask: Masks) -> Masks:
        along = unit(self.nominal)
        return self._with_modulus(along * clip_phase(mask * along.conj(), self.phase.edge), mask)

    def _with_modulus(self, direction: Masks, wanted: Masks) -> Masks:
        return scale(direction, xp.where(self.fitted, xp.maximum(dot(wanted, direction), 0), modulus(self.nominal)))

    def to_parameters(self, mask: Masks) -> Any:
        return super().to_parameters(mask), modulus(mask) / modulus(self.nominal).max()

    def from_parameters(self, parameters: Any) -> Masks:
        phase, size = parameters
        direction = unit(self.nominal) * phasor(np.pi * self.phase.limit * xp.sin(phase))
        return self._with_modulus(direction, scale(direction, xp.abs(size) * modulus(self.nominal).max()))

    def errors_of(self, mask: Masks) -> Array:
        """The instrument does not shape such a mask, so all of it stays."""
        return mask

    def with_errors(self, errors: Array) -> Masks:
        return errors
