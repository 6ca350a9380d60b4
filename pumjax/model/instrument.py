"""How a bench departs from its drawing."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import jax
import numpy as np

from pumjax._core import checks
from pumjax._core.arrays import Tree
from pumjax._core.shapes import Array, Scalar, Shape
from pumjax.model.defects import KINDS, ON_THE_MASK, DefectKind, Step, UserDefect

_PARTS = {
    "mask": ON_THE_MASK,
    "scan": (Step.COUPLING,),
    "optics": (Step.LIGHT, Step.OPTICS),
    "detector": (Step.DETECTOR,),
}
_USER_STEPS = {"detector": Step.DETECTOR, "mask": Step.WAVEFRONT}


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
    """How a bench departs from its drawing, as named numbers. `calibrate` finds them. None stands for the ideal value.

    Pairs are (row, column), and angles are in radians.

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
    mask_smoothness: Any = None
    """What a shift by a fraction of a pixel shows of a mask: from 0 for flat pixels, to 1 for a smooth diffuser."""
    brightness: Any = None
    """A factor on the light of all frames, where empty ones give a first guess of it."""
    gap: Any = None
    """The true gap over the optics' own."""
    bandwidth: Any = None
    """The true width of the spectrum over that of the optics' own."""
    led_turn: Any = None
    """Of a microscope's LED array."""
    led_height: Any = None
    """Its true height over the stated one."""
    led_shift: Any = None
    """What to add to the tangents of all directions: the array's shift over its height, negated."""
    defects: Mapping[str, Defect] = field(default_factory=dict)
    """Your own, by name."""

    @property
    def numbers(self) -> dict[str, Any]:
        """All values that are set, by name."""
        own = {name: value for name in KINDS if (value := getattr(self, name)) is not None}
        return own | {name: defect.value for name, defect in self.defects.items()}

    def with_numbers(self, numbers: Mapping[str, Any]) -> "Instrument":
        """Return a copy with some values replaced."""
        defects = {
            name: dataclasses.replace(one, value=numbers.get(name, one.value)) for name, one in self.defects.items()
        }
        return dataclasses.replace(self, defects=defects, **{name: numbers[name] for name in KINDS if name in numbers})

    @property
    def kinds(self) -> dict[str, DefectKind]:
        """The kind of each of the `numbers`."""
        users = {name: UserDefect(name, _USER_STEPS[one.acts_on], one.function) for name, one in self.defects.items()}
        return {name: kind for name, kind in KINDS.items() if getattr(self, name) is not None} | users

    def kind(self, name: str) -> DefectKind:
        """Return the kind of a number, whether or not it is set."""
        return (KINDS | self.kinds)[name]

    def acts_at(self, *steps: Step) -> bool:
        """Tell whether any of its defects acts at one of these steps."""
        return any(kind.step in steps for kind in self.kinds.values())

    def apply(self, step: Step, part: Tree) -> Tree:
        """Return a part of the bench after all the defects that act at this step."""
        numbers = self.numbers
        for name, kind in self.kinds.items():
            if kind.step is step:
                part = kind.apply(numbers[name], part)
        return part

    def in_units(self, magnitude: Scalar) -> "Instrument":
        """Return the instrument for magnitudes that were divided by this."""
        kinds = self.kinds
        return self.with_numbers({name: kinds[name].in_units(x, magnitude) for name, x in self.numbers.items()})

    def without(self, part: str) -> "Instrument":
        """Return a copy in which that part is ideal."""
        checks.choice("part", part, _PARTS)
        dropped = {name: None for name, kind in self.kinds.items() if kind.step in _PARTS[part]}
        kept = {name: one for name, one in self.defects.items() if name not in dropped}
        return dataclasses.replace(self.with_numbers(dropped), defects=kept)

    def checked(self, stack: Shape, dtype: np.dtype) -> "Instrument":
        """Refuse values that cannot be meant, and return the rest as arrays. ``stack`` is the patterns' shape."""
        for name, defect in self.defects.items():
            checks.instance(f"the defect {name}", defect, Defect, "Defect(function, value)")
            checks.choice(f"acts_on of the defect {name}", defect.acts_on, _USER_STEPS)
            if name in KINDS:
                raise ValueError(f"A defect is named {name}, as one of the instrument's own numbers is. Rename it.")
        numbers = self.numbers
        for name, kind in self.kinds.items():
            values = checks.array(name, numbers[name])
            checks.between(f"the instrument's {name}", values, *kind.limits)
            if (shape := kind.shape(stack[0])) is not None:
                checks.shaped(f"the instrument's {name}", values, shape)
            if len(stack) != 3 and not kind.in_volumes:
                raise ValueError(f"The instrument's {name} belongs to a flat bench, but ndim is 3. Leave it out.")
            numbers[name] = values.astype(dtype)
        return self.with_numbers(numbers)


def as_instrument(instrument: Any, stack: Shape, dtype: np.dtype) -> Instrument | None:
    """Check a caller's instrument."""
    if instrument is None:
        return None
    checks.instance("instrument", instrument, Instrument, "Instrument(background=3.0), or a result's instrument")
    return instrument.checked(stack, dtype)
