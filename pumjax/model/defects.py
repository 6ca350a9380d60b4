"""The defects that an instrument can have. Each is one small object: its effect, its scale, and what can absorb it."""

import abc
import dataclasses
import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pumjax._core import checks
from pumjax._core.arithmetic import phasor, ratio, root, rsqrt, scale
from pumjax._core.arrays import xp
from pumjax._core.programs import program
from pumjax._core.shapes import Array, Masks, OnMasks, Scalar, Shape
from pumjax._core.units import unit_for
from pumjax.model.couplings.coupling import Coupling
from pumjax.model.detector import KERNEL_RADIUS, Detector, gaussian_on_pixels
from pumjax.model.laws.smoothness import windows
from pumjax.model.optics import spectrum
from pumjax.model.optics.interface import Optics
from pumjax.model.optics.own import OwnOptics
from pumjax.model.optics.physical import PhysicalOptics, centred

Numbers = dict[str, Array]
"""A value for each of some defects, by name."""
Places = tuple[Float[Array, "y x"], Float[Array, "y x"]]
"""A row and a column for each pixel of a mask, counted from its middle."""

# A width has no slope at zero. So a fit holds a variance, or the weight that a Gaussian on whole pixels gives
# a neighbour.
_LEAST_WIDTH = 1e-8  # In those terms. It changes nothing, and keeps the slope.
_MOST_NEIGHBOUR = 0.88  # The weight at a width of 2 pixels.


class Step(enum.Enum):
    """Where a defect acts, in the order of the light. Each names what `DefectKind.apply` gets and returns."""

    PHASE = enum.auto()
    """The phase that an SLM shows."""
    MODULATION = enum.auto()
    """A pair: the masks that it shows, and the modulus of their design."""
    PLACEMENT = enum.auto()
    """The `Places` in the mask that lie over the object's pixels."""
    EXPOSURE = enum.auto()
    """The amplitude of each frame."""
    WAVEFRONT = enum.auto()
    """The masks, as the light meets them."""
    COUPLING = enum.auto()
    LIGHT = enum.auto()
    """The `Optics`, for their gap and their spectrum."""
    OPTICS = enum.auto()
    """An `Alignment`."""
    DETECTOR = enum.auto()


ON_THE_MASK = (Step.PHASE, Step.MODULATION, Step.PLACEMENT, Step.EXPOSURE, Step.WAVEFRONT)


class Alignment(NamedTuple):
    """See `Optics.misaligned`."""

    stretch: Scalar
    offset: Float[Array, " 2"]


class Situation(NamedTuple):
    """What decides whether a calibration can find a defect."""

    coupling: Coupling
    optics: Optics
    any_phase: bool
    """Whether the object may have any phase, so that it can take up a ramp or a curvature."""
    free_mask: bool
    """Whether the mask is an unknown beam or has no design, so that it can be any mask at all, and can tilt as well."""
    uniform_masks: bool
    fixed_modulus: bool
    """Whether the object's modulus is 1."""
    free_modulus: bool
    """Whether the mask's is fitted."""
    hides_gap: bool
    """Whether neither the misfit nor a prior can tell one gap from another."""

    @property
    def near_field(self) -> bool:
        return self.optics.images

    @property
    def unanchored(self) -> bool:
        """Whether nothing ties the object to a place or a size."""
        return self.uniform_masks and not (self.coupling.shifts_mask or self.coupling.shifts_object)


class DefectKind(abc.ABC):
    """One way in which a bench departs from its drawing. `Instrument` holds its value under `name`."""

    name: str
    step: Step
    ideal: float = 0
    typical: float = 1
    """The size of a large defect. A fit takes it as a weak prior, so a number that the data cannot see stays put."""
    usual: float | None = None
    """A value to try if the fit from the ideal one is lost."""
    limits: tuple[float, float] = (-np.inf, np.inf)
    unit = ""
    pair = False
    per_frame = False
    in_volumes = False
    needs_pattern = False
    """Whether it leaves a uniform mask as it is."""
    least_in_fit = -np.inf
    """A fit starts from at least this value, in its own terms."""
    partners: tuple[str, ...] = ()
    """The numbers that are fitted only together with it."""
    needs = ""
    """What to do so that it `applies`, if the user can."""

    @abc.abstractmethod
    def apply(self, value: Array, part: Any) -> Any:
        """Return what the defect makes of its `Step`'s part of the bench."""

    def applies(self, situation: Situation) -> bool:
        """Tell whether such a bench can have this defect."""
        return True

    def is_absorbed(self, situation: Situation) -> bool:
        """Tell whether object and mask can imitate it, so that no fit can find it."""
        return False

    def shape(self, frames: int) -> Shape | None:
        """Return the shape of its value, or None for any."""
        return (frames,) * self.per_frame + (2,) * self.pair

    def in_units(self, value: Array, magnitude: Scalar) -> Array:
        """Return its value for magnitudes that were divided by this."""
        return value

    def to_fit(self, values: Numbers) -> Array:
        """Return its value in the terms of a fit, in which the misfit is nearly linear."""
        return values[self.name]

    def from_fit(self, fit: Numbers) -> Array:
        """Undo `to_fit`, and keep the value within its limits."""
        return xp.clip(fit[self.name], *self.limits)

    def uncertainty(self, fit: Numbers, sigma: Numbers) -> Array:
        """Return the standard deviation of its value, from those in the terms of the fit."""

        def half_range(name: str) -> Array:
            high, low = (self.from_fit({**fit, name: fit[name] + sign * sigma[name]}) for sign in (1, -1))
            return (high - low) / 2

        return root(sum((half_range(name) ** 2 for name in self.partners), half_range(self.name) ** 2))

    def display(self, optics: Optics | None) -> tuple[float, str]:
        """Return the factor and the unit with which to show its value."""
        return 1.0, self.unit


class _Angle(DefectKind):
    typical = 0.03

    def display(self, optics: Optics | None) -> tuple[float, str]:
        return 180 / math.pi, "degrees"


class _OfThePattern(DefectKind):
    """A defect of the mask's own pattern."""

    needs_pattern = True

    def is_absorbed(self, situation: Situation) -> bool:
        return situation.free_mask


class Crosstalk(_OfThePattern):
    name = "crosstalk"
    step = Step.PHASE
    typical = 0.3
    usual = 0.45
    limits = (0, 2)
    unit = "pixels"
    least_in_fit = _LEAST_WIDTH

    def apply(self, value: Array, phase: OnMasks) -> OnMasks:
        kernel = gaussian_on_pixels(value)
        phase = xp.pad(phase, [(0, 0)] + [(KERNEL_RADIUS, KERNEL_RADIUS)] * 2, mode="symmetric")
        for axis in (1, 2):
            phase = sum(weight * view for weight, view in zip(kernel, windows(phase, axis, len(kernel)), strict=True))
        return phase

    def to_fit(self, values: Numbers) -> Array:
        return _neighbour_weight(values[self.name])

    def from_fit(self, fit: Numbers) -> Array:
        return _width(fit[self.name])


class PhaseDepth(_OfThePattern):
    name = "phase_depth"
    step = Step.PHASE
    ideal = 1
    typical = 0.3
    usual = 0.9
    limits = (0, 4)

    def apply(self, value: Array, phase: OnMasks) -> OnMasks:
        return value * phase


class Unmodulated(_OfThePattern):
    name = "unmodulated"
    step = Step.MODULATION
    typical = 0.2
    limits = (-1, 1)

    def apply(self, value: Array, part: tuple[Masks, OnMasks]) -> tuple[Masks, OnMasks]:
        shown, size = part
        return scale(shown, 1 - value) + (value * size).astype(shown.dtype), size


class MaskShift(_OfThePattern):
    name = "mask_shift"
    step = Step.PLACEMENT
    unit = "pixels"
    pair = True

    def apply(self, value: Array, places: Places) -> Places:
        return places[0] - value[0], places[1] - value[1]

    def is_absorbed(self, situation: Situation) -> bool:
        # In the near field, moving the mask is moving the detector and the object together.
        on_a_stage = situation.coupling.shifts_mask or situation.coupling.shifts_object
        return situation.free_mask or situation.near_field or on_a_stage


class MaskRotation(_Angle, _OfThePattern):
    name = "mask_rotation"
    step = Step.PLACEMENT
    limits = (-np.pi, np.pi)

    def apply(self, value: Array, places: Places) -> Places:
        (y, x), cos, sin = places, xp.cos(value), xp.sin(value)
        return cos * y + sin * x, cos * x - sin * y

    def is_absorbed(self, situation: Situation) -> bool:
        return situation.free_mask or situation.near_field or situation.coupling.shifts_object


class MaskMagnification(_OfThePattern):
    name = "mask_magnification"
    step = Step.PLACEMENT
    ideal = 1
    typical = 0.03
    limits = (0.5, 2)

    def apply(self, value: Array, places: Places) -> Places:
        return places[0] / value, places[1] / value

    def is_absorbed(self, situation: Situation) -> bool:
        return situation.free_mask or situation.coupling.shifts_object


class Exposure(DefectKind):
    name = "exposure"
    step = Step.EXPOSURE
    ideal = 1
    limits = (1e-6, 1e6)
    per_frame = in_volumes = True

    def apply(self, value: Array, amplitudes: Array) -> Array:
        return amplitudes * xp.sqrt(value)

    def applies(self, situation: Situation) -> bool:
        return situation.coupling.frame_count > 1

    def is_absorbed(self, situation: Situation) -> bool:
        return situation.coupling.frames_per_object == 1 and not situation.fixed_modulus

    def to_fit(self, values: Numbers) -> Array:
        return xp.log(values[self.name])

    def from_fit(self, fit: Numbers) -> Array:
        return xp.clip(xp.exp(fit[self.name]), *self.limits)


class Brightness(Exposure):
    """Without empty frames the object takes it up, as it does the units of the data."""

    name = "brightness"
    per_frame = False

    def applies(self, situation: Situation) -> bool:
        return situation.coupling.shows_mask_alone

    def is_absorbed(self, situation: Situation) -> bool:
        return situation.free_modulus


class _Curvature(DefectKind):
    step = Step.WAVEFRONT
    typical = 2
    unit = "rad"

    @abc.abstractmethod
    def phase(self, value: Array, y: Array, x: Array) -> Array:
        """Return the wavefront, where the mask's longer side runs from −1 to 1."""

    def apply(self, value: Array, mask: Masks) -> Masks:
        y, x = (place * 2 / max(mask.shape[1:]) for place in places_of(mask))
        return mask * phasor(self.phase(value, y, x))[None]

    def is_absorbed(self, situation: Situation) -> bool:
        return situation.any_phase or situation.free_mask


class Defocus(_Curvature):
    name = "defocus"

    def phase(self, value: Array, y: Array, x: Array) -> Array:
        return value * (y**2 + x**2)


class Astigmatism(_Curvature):
    name = "astigmatism"
    pair = True

    def phase(self, value: Array, y: Array, x: Array) -> Array:
        return value[0] * (y**2 - x**2) + value[1] * 2 * y * x


class Positions(DefectKind):
    name = "positions"
    step = Step.COUPLING
    typical = 2
    limits = (-8, 8)
    unit = "pixels"
    pair = per_frame = True

    def apply(self, value: Array, coupling: Coupling) -> Coupling:
        return coupling.with_offsets(value)

    def applies(self, situation: Situation) -> bool:
        return situation.coupling.shifts_mask or situation.coupling.shifts_object


class Jitter(DefectKind):
    name = "jitter"
    step = Step.COUPLING
    typical = 0.5
    limits = (-2, 2)
    unit = "pixels²"
    pair = per_frame = True

    def apply(self, value: Array, coupling: Coupling) -> Coupling:
        return coupling.with_jitter(value)

    def applies(self, situation: Situation) -> bool:
        return situation.coupling.shifts_object


class MaskSmoothness(DefectKind):
    name = "mask_smoothness"
    step = Step.COUPLING
    limits = (-1, 2)  # A fit needs room on both sides of the usual values, 0 and 1.

    def apply(self, value: Array, coupling: Coupling) -> Coupling:
        return coupling.with_smoothness(value)

    def applies(self, situation: Situation) -> bool:
        return situation.coupling.shifts_mask and situation.free_mask


class _OfTheArray(DefectKind):
    """A microscope's own fit finds these."""

    step = Step.COUPLING

    def apply(self, value: Array, coupling: Coupling) -> Coupling:
        return coupling.with_array(**{self.name.removeprefix("led_"): value})

    def applies(self, situation: Situation) -> bool:
        return False


class LedTurn(_Angle, _OfTheArray):
    name = "led_turn"


class LedHeight(_OfTheArray):
    name = "led_height"
    ideal = 1
    limits = (0.5, 2)
    unit = "times the stated one"


class LedShift(_OfTheArray):
    name = "led_shift"
    limits = (-1, 1)
    pair = True

    def display(self, optics: Optics | None) -> tuple[float, str]:
        height = getattr(optics, "height", None)
        return (1.0, "rad") if height is None else (-1e3 * float(height), "mm")


class Distance(DefectKind):
    name = "distance"
    step = Step.OPTICS
    ideal = 1
    typical = 0.03
    limits = (0.5, 2)

    def apply(self, value: Array, alignment: Alignment) -> Alignment:
        return alignment._replace(stretch=value)

    def applies(self, situation: Situation) -> bool:
        return not isinstance(situation.optics, OwnOptics)

    def is_absorbed(self, situation: Situation) -> bool:
        refocuses = situation.optics.patterns == 1 and situation.any_phase
        return situation.unanchored and (not situation.near_field or refocuses)

    def display(self, optics: Optics | None) -> tuple[float, str]:
        if not isinstance(optics, PhysicalOptics) or np.size(optics.distance) > 1:
            return 1.0, "times the stated one"
        return _times_stated(float(np.sum(optics.distance)))


class _OfTheLight(DefectKind):
    """A factor on the optics' own field of the same name, which is seldom known well."""

    step = Step.LIGHT
    ideal = 1
    limits = (0, 10)

    def applies(self, situation: Situation) -> bool:
        return getattr(situation.optics, self.name) is not None

    def _stated(self, optics: Optics) -> Array:
        if (stated := getattr(optics, self.name)) is None:
            raise ValueError(f"The instrument's {self.name} is a factor on that of the optics. {self.needs}")
        return stated


class GapLength(_OfTheLight):
    name = "gap"
    typical = 0.5
    needs = "Give the optics a rough gap (gap=, or --gap)."

    def apply(self, value: Array, optics: PhysicalOptics) -> Optics:
        return dataclasses.replace(optics, gap=self._stated(optics) * value)

    def is_absorbed(self, situation: Situation) -> bool:
        return situation.hides_gap

    def display(self, optics: Optics | None) -> tuple[float, str]:
        return _times_stated(float(self._stated(optics))) if optics else super().display(optics)


class Bandwidth(_OfTheLight):
    name = "bandwidth"
    typical = 2
    least_in_fit = _LEAST_WIDTH
    needs = "Give the optics a rough bandwidth (bandwidth=, or --bandwidth)."

    def apply(self, value: Array, optics: PhysicalOptics) -> Optics:
        return dataclasses.replace(optics, bandwidth=spectrum.widened(self._stated(optics), value))

    def to_fit(self, values: Numbers) -> Array:
        return values[self.name] ** 2

    def from_fit(self, fit: Numbers) -> Array:
        return xp.minimum(root(xp.abs(fit[self.name])), self.limits[1])

    def display(self, optics: Optics | None) -> tuple[float, str]:
        if not isinstance(optics, PhysicalOptics):
            return super().display(optics)
        return _times_stated(float(spectrum.full_width(np.asarray(optics.bandwidth), np.asarray(optics.wavelength))))


class Center(DefectKind):
    name = "center"
    step = Step.OPTICS
    typical = 2
    unit = "pixels"
    pair = True

    def apply(self, value: Array, alignment: Alignment) -> Alignment:
        return alignment._replace(offset=value)

    def applies(self, situation: Situation) -> bool:
        return not isinstance(situation.optics, OwnOptics)

    def is_absorbed(self, situation: Situation) -> bool:
        return situation.free_mask or (situation.unanchored if situation.near_field else situation.any_phase)


class DetectorRotation(_Angle):
    name = "detector_rotation"
    step = Step.DETECTOR
    limits = (-0.2, 0.2)

    def apply(self, value: Array, detector: Detector) -> Detector:
        return dataclasses.replace(detector, rotation=value)

    def is_absorbed(self, situation: Situation) -> bool:
        return situation.free_mask or situation.unanchored


class _LossOfContrast(DefectKind):
    step = Step.DETECTOR
    in_volumes = True

    def is_absorbed(self, situation: Situation) -> bool:
        # A hologram is nearly linear in the object, so its blur and its contrast pass to that.
        return situation.unanchored and situation.near_field


class Background(_LossOfContrast):
    name = "background"
    typical = 0.5  # As a share of the mean intensity.

    def apply(self, value: Array, detector: Detector) -> Detector:
        return dataclasses.replace(detector, background=value)

    def in_units(self, value: Array, magnitude: Scalar) -> Array:
        return value / magnitude / magnitude


class Blur(_LossOfContrast):
    """A fit has two blurs apart. This one holds the variance that mixes the light, and its partner the rest."""

    name = "blur"
    limits = (0, 10)
    unit = "pixels"
    partners = ("blur_shape",)
    least_in_fit = _LEAST_WIDTH

    def apply(self, value: Array, detector: Detector) -> Detector:
        return dataclasses.replace(detector, blur=value)

    def to_fit(self, values: Numbers) -> Array:
        return values["blur"] ** 2 * (1 - values["blur_shape"])

    def from_fit(self, fit: Numbers) -> Array:
        return xp.minimum(root(xp.abs(fit["blur"]) + _width(fit["blur_shape"]) ** 2), self.limits[1])


class BlurShape(_LossOfContrast):
    """In a fit, the blur that mixes whole pixels."""

    name = "blur_shape"
    typical = 0.3
    limits = (0, 1)
    partners = ("blur",)
    least_in_fit = _LEAST_WIDTH

    def apply(self, value: Array, detector: Detector) -> Detector:
        return dataclasses.replace(detector, blur_shape=value)

    def to_fit(self, values: Numbers) -> Array:
        return _neighbour_weight(values["blur"] * root(values["blur_shape"]))

    def from_fit(self, fit: Numbers) -> Array:
        whole = _width(fit["blur_shape"]) ** 2
        return ratio(whole, whole + xp.abs(fit["blur"]))

    def uncertainty(self, fit: Numbers, sigma: Numbers) -> Array:
        """The blur's own covers both."""
        return xp.zeros_like(sigma[self.name])


@jax.tree_util.register_static
@dataclass(frozen=True)
class UserDefect(DefectKind):
    """The kind of a user's `Defect`."""

    name: str
    step: Step
    function: Callable[[Any, Array], Array]
    in_volumes = True

    def shape(self, frames: int) -> None:
        return None

    def apply(self, value: Array, part: Any) -> Any:
        if self.step is Step.WAVEFRONT:
            return program(UserDefect._changed)(self, value, part)
        effect = jax.tree_util.Partial(UserDefect._changed, self, value)
        return dataclasses.replace(part, user_effects=(*part.user_effects, effect))

    def _changed(self, value: Array, stack: Array) -> Array:
        changed = jnp.asarray(self.function(value, stack))
        checks.shaped(f"the result of the defect {self.name}", changed, stack.shape)
        return changed.astype(stack.dtype)


KINDS: dict[str, DefectKind] = {
    kind.name: kind
    for kind in (
        *(Background(), Blur(), BlurShape(), Exposure(), Distance(), Center(), Defocus(), Astigmatism()),
        *(DetectorRotation(), MaskShift(), MaskRotation(), MaskMagnification(), PhaseDepth(), Crosstalk()),
        *(Unmodulated(), Positions(), Jitter(), MaskSmoothness(), Brightness(), GapLength(), Bandwidth()),
        *(LedTurn(), LedHeight(), LedShift()),
    )
}
"""The instrument's own. Defects of one `Step` act in this order."""


def places_of(mask: Masks) -> Places:
    """Return each pixel's own place."""
    rows, columns = np.meshgrid(*(centred(n, mask.real.dtype) for n in mask.shape[1:]), indexing="ij")
    return rows, columns


def _times_stated(length: float) -> tuple[float, str]:
    """Return how to `display` a factor on a stated length."""
    unit, size = unit_for(length)
    return length / size, f"{unit}, stated as {length / size:.5g}"


def _neighbour_weight(width: Array) -> Array:
    return xp.where(width > 0, xp.exp(-0.5 / xp.maximum(width, 0.05) ** 2), 0)


def _width(neighbour_weight: Array) -> Array:
    width = rsqrt(-2 * xp.log(xp.clip(xp.abs(neighbour_weight), 1e-12, _MOST_NEIGHBOUR)))
    return xp.where(neighbour_weight == 0, 0, width)
