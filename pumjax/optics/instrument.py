"""How a bench departs from its drawing."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax import Array

from pumjax import checks
from pumjax.arithmetic import Shape


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Defect:
    """A defect of your own, which `calibrate` fits beside the others.

    Args:
        function: A pure JAX function ``(value, stack) -> stack``. On the mask it gets the complex masks. On the
            detector it gets the centred intensities, scaled to a mean of 1.
        value: A number or a small array, of a size near 1. The fit starts here.
        acts_on: "detector" or "mask".
    """

    function: Callable[[Any, Array], Array] = field(metadata={"static": True})
    value: Any
    acts_on: Literal["detector", "mask"] = field(default="detector", metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Instrument:
    """Named physical numbers. None stands for the ideal value. Pairs are (row, column), and angles are in radians.

    A positive rotation turns the rows' axis towards the columns': anticlockwise, as an image is usually shown.
    """

    background: Any = None
    """A flat intensity, in the units of the data."""
    blur: Any = None
    """The standard deviation of a Gaussian, in detector pixels. Partial coherence acts in the same way."""
    blur_shape: Any = None
    """The share of the blur's variance that mixes whole pixels, and not the light. They differ below a pixel."""
    exposure: Any = None
    """A factor on each pattern's light."""
    distance: Any = None
    """The true distance over the stated one. Under the plain FFT, the true period over the pattern's side."""
    center: Any = None
    """The beam's offset from its stated place, in detector pixels."""
    defocus: Any = None
    """The wavefront's curvature, as its phase at the middle of the mask's edge."""
    astigmatism: Any = None
    """The same for the saddles along the axes and along the diagonals."""
    detector_rotation: Any = None
    """Of the patterns, by a few degrees at most."""
    mask_shift: Any = None
    """Against the object, in mask pixels."""
    mask_rotation: Any = None
    mask_magnification: Any = None
    phase_depth: Any = None
    """A factor on the design's phase, taken in [0, 2π) as an SLM shows it."""
    crosstalk: Any = None
    """The standard deviation of a Gaussian that mixes that phase between pixels, in mask pixels."""
    unmodulated: Any = None
    """The share of the mask's area that passes light with no phase."""
    positions: Any = None
    """What to add to each of a scan's shifts, in pixels."""
    jitter: Any = None
    """How much more than usual a scanned object moved during each exposure: a variance on each axis, in pixels²."""
    defects: Mapping[str, Defect] = field(default_factory=dict)
    """Your own, by name."""

    @property
    def numbers(self) -> dict[str, Any]:
        """All values that are set, by name."""
        own = {name: value for name in NUMBERS if (value := getattr(self, name)) is not None}
        return own | {name: defect.value for name, defect in self.defects.items()}

    def with_numbers(self, numbers: Mapping[str, Any]) -> "Instrument":
        """Return a copy with some values replaced."""
        defects = {
            name: dataclasses.replace(one, value=numbers.get(name, one.value)) for name, one in self.defects.items()
        }
        return dataclasses.replace(
            self, defects=defects, **{name: numbers[name] for name in NUMBERS if name in numbers}
        )

    @property
    def moves_mask(self) -> bool:
        """Whether the mask lies off the object's grid."""
        return any(x is not None for x in (self.mask_shift, self.mask_rotation, self.mask_magnification))

    def in_units(self, magnitude: Array) -> "Instrument":
        """Return the instrument for magnitudes that were divided by this."""
        return (
            self
            if self.background is None
            else self.with_numbers({"background": self.background / magnitude / magnitude})
        )

    def has(self, part: str) -> bool:
        """Tell whether any number acts on the "mask", the "scan", the "optics" or the "detector"."""
        own = any(number.part == part and getattr(self, name) is not None for name, number in NUMBERS.items())
        return own or any(defect.acts_on == part for defect in self.defects.values())

    def without(self, part: str) -> "Instrument":
        """Return a copy in which that part is ideal."""
        ideal = self.with_numbers({name: None for name, number in NUMBERS.items() if number.part == part})
        return dataclasses.replace(
            ideal, defects={name: one for name, one in self.defects.items() if one.acts_on != part}
        )

    def checked(self, stack: Shape, dtype: np.dtype) -> "Instrument":
        """Refuse values that cannot be meant, and return the rest as arrays. ``stack`` is the patterns' shape."""
        for name, defect in self.defects.items():
            checks.instance(f"the defect {name}", defect, Defect, "Defect(function, value)")
            checks.choice(f"acts_on of the defect {name}", defect.acts_on, ("detector", "mask"))
            if name in NUMBERS:
                raise ValueError(f"A defect is named {name}, as one of the instrument's own numbers is. Rename it.")
        numbers = {}
        for name, value in self.numbers.items():
            number, values = NUMBERS.get(name, _OWN), checks.array(name, value)
            checks.between(f"the instrument's {name}", values, *number.limits)
            if name in NUMBERS:
                checks.shaped(f"the instrument's {name}", values, number.shape(stack[0]))
            if len(stack) != 3 and not number.in_volumes:
                raise ValueError(f"The instrument's {name} belongs to a flat bench, but ndim is 3. Leave it out.")
            numbers[name] = values.astype(dtype)
        return self.with_numbers(numbers)


class Number(NamedTuple):
    """What is known of one of the instrument's numbers."""

    part: str
    ideal: float
    typical: float
    """The size of a large defect. A fit takes it as a weak prior, so a number that the data cannot see stays put."""
    unit: str = ""
    limits: tuple[float, float] = (-np.inf, np.inf)
    pair: bool = False
    per_pattern: bool = False
    in_volumes: bool = False

    def shape(self, patterns: int) -> Shape:
        """Return the shape of its value."""
        return (patterns,) * self.per_pattern + (2,) * self.pair


NUMBERS = {
    "background": Number("detector", 0, 0.5, in_volumes=True),  # Typical as a share of the mean intensity.
    "blur": Number("detector", 0, 1, "pixels", (0, 10), in_volumes=True),
    "blur_shape": Number("detector", 0, 0.3, "", (0, 1), in_volumes=True),
    "exposure": Number("mask", 1, 1, "", (1e-6, 1e6), per_pattern=True, in_volumes=True),
    "distance": Number("optics", 1, 0.03, "", (0.5, 2)),
    "center": Number("optics", 0, 2, "pixels", pair=True),
    "defocus": Number("mask", 0, 2, "rad"),
    "astigmatism": Number("mask", 0, 2, "rad", pair=True),
    "detector_rotation": Number("detector", 0, 0.03, "degrees", (-0.2, 0.2)),
    "mask_shift": Number("mask", 0, 1, "pixels", pair=True),
    "mask_rotation": Number("mask", 0, 0.03, "degrees", (-np.pi, np.pi)),
    "mask_magnification": Number("mask", 1, 0.03, "", (0.5, 2)),
    "phase_depth": Number("mask", 1, 0.3, "", (0, 4)),
    "crosstalk": Number("mask", 0, 0.3, "pixels", (0, 2)),
    "unmodulated": Number("mask", 0, 0.2, "", (-1, 1)),
    "positions": Number("scan", 0, 2, "pixels", (-8, 8), pair=True, per_pattern=True),
    "jitter": Number("scan", 0, 0.5, "pixels²", (-2, 2), pair=True, per_pattern=True),
}
_OWN = Number("", 0, 1, in_volumes=True)


def number_named(name: str) -> Number:
    """Return what is known of a number, which may be a user's defect."""
    return NUMBERS.get(name, _OWN)


def as_instrument(instrument: Any, stack: Shape, dtype: np.dtype) -> Instrument | None:
    """Check a caller's instrument."""
    if instrument is None:
        return None
    checks.instance("instrument", instrument, Instrument, "Instrument(background=3.0), or a result's instrument")
    return instrument.checked(stack, dtype)
