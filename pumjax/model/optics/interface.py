"""What solvers, metrics and the verdict ask of any optics."""

import abc
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pumjax._core.arithmetic import abs2
from pumjax._core.arrays import AnyArray
from pumjax._core.shapes import Array, Field, Frames, Readings, Shape, Waves


class Propagator(abc.ABC):
    """The linear map A from a stack of exit waves to the field on the detector. Subclasses are pytrees.

    A field has whatever layout suits the transform, and may hold several samples of each detector pixel.
    """

    unitary: ClassVar[bool] = False
    """Whether ``A†A = I``: the detector catches all light, and once."""

    @abc.abstractmethod
    def forward(self, waves: Waves) -> Field:
        """Return ``A waves``."""

    @abc.abstractmethod
    def adjoint(self, field: Field) -> Waves:
        """Return ``A† field``."""

    def of_frames(self, frames: Frames) -> "Propagator":
        """Return the propagator of some of the frames."""
        return self

    def pull_back(self, change: Field) -> Waves:
        """Return ``A†W change``: the change of the waves that goes with a change of the field.

        W weights detector pixels so that ``A†WA`` is as near the identity as it can be without passing it.
        """
        return self.adjoint(change)

    @abc.abstractmethod
    def power(self, field: Field) -> Readings:
        """Return the light in each detector pixel, in this propagator's order of pixels."""

    @abc.abstractmethod
    def per_sample(self, values: Readings) -> Array:
        """Make one value for each detector pixel broadcast against a field."""

    @abc.abstractmethod
    def amplitude(self, field: Field) -> Array:
        """Return one complex number for each detector pixel, whose squared modulus is its `power`."""

    @abc.abstractmethod
    def arrange(self, patterns: Array) -> Array:
        """Bring patterns with their origin at the corner into this propagator's order of pixels."""

    @abc.abstractmethod
    def restore(self, values: Array) -> Array:
        """Undo `arrange`."""


class PointSamples(Propagator):
    """A propagator whose field has one sample for each detector pixel, by default in the patterns' own order."""

    def power(self, field: Field) -> Readings:
        return abs2(field)

    def per_sample(self, values: Readings) -> Array:
        return values

    def amplitude(self, field: Field) -> Array:
        return field

    def arrange(self, patterns: Array) -> Array:
        return patterns

    def restore(self, values: Array) -> Array:
        return values


class Sampling(NamedTuple):
    """What a geometry lets the data say. Uniqueness warnings and the verdict rest on it."""

    bandwidth: AnyArray
    """On each axis, the finest fringes of a pattern, in cycles per detector pixel."""
    independent: AnyArray = 1.0
    """The share of detector pixels that tell something new."""
    in_view: AnyArray = True
    """The object's pixels that the detector looks at. The others are a margin, which need not come out right."""
    curved: bool = False
    """Whether propagation curves the wavefront, which breaks the far field's symmetries as a known mask would."""
    varied: AnyArray = False
    """Whether the patterns differ even without a mask."""
    generic: AnyArray = np.False_
    """Whether the optics have no twin that we know of, and no shift."""

    def of_one(self) -> "Sampling":
        """Return the sampling of one object of a series."""
        return self if self.in_view is True else self._replace(in_view=self.in_view[0])


class Optics(abc.ABC):
    """A geometry. Subclasses are frozen dataclasses registered as pytrees, whose leaves are lengths in metres."""

    images: ClassVar[bool] = False
    """Whether a pattern is a blurred image of the object, so that a flat object is a good first guess."""
    hides_slow_phase: ClassVar[bool] = False
    """Whether a fit leaves the slow phase near its start, so that it has an error of its own and none from noise."""
    gap: Any = None
    mask_first: bool = False
    bandwidth: Any = None
    line_count: int = 1
    pixelated: bool | None = False
    """See `FarField`. Optics without lengths have none of these five."""
    gain: Any = 1.0
    """The most that they magnify a wave."""

    @property
    def object_pixel(self) -> Any:
        """The object's pitch, if they have lengths."""
        return getattr(self, "pixel", None)

    def at_unit_gain(self) -> "Optics":
        """Return the optics over their `gain`."""
        return self

    @abc.abstractmethod
    def checked(self, stack: Shape, dtype: np.dtype) -> "Optics":
        """Refuse lengths that cannot be meant, and return the rest as arrays. ``stack`` is the masks' shape."""

    @abc.abstractmethod
    def propagator(self, object_shape: Shape, pattern_shape: Shape) -> Propagator:
        """Compute the tables of the transform. The optics must be `checked`."""

    @abc.abstractmethod
    def misaligned(self, stretch: Array, offset: Array, pattern_shape: Shape) -> "Optics":
        """Return these optics at ``stretch`` times the distance, and with the beam ``offset`` detector pixels off."""

    def of_frames(self, frames: AnyArray) -> "Optics":
        """Return the optics of the frames with these indices."""
        return self

    def for_many_patterns(self) -> "Optics":
        """Return optics whose transforms may be chosen for these very lengths: faster, but others may compile anew."""
        return self

    def contrast(self, object_shape: Shape, pattern_shape: Shape) -> AnyArray:
        """Return the share of the speckle's contrast that their spectrum leaves."""
        return 1.0

    def with_lines_for(self, object_shape: Shape, pattern_shape: Shape) -> "Optics":
        """Return the optics with as many wavelengths as their spectrum needs on this bench."""
        return self

    @abc.abstractmethod
    def sampling(self, object_shape: Shape, pattern_shape: Shape) -> Sampling:
        """Describe the sampling, in NumPy if the lengths are concrete."""

    @abc.abstractmethod
    def check_shapes(self, name: str, object_shape: Shape, pattern_shape: Shape) -> None:
        """Refuse an object and a detector that cannot work together."""

    @abc.abstractmethod
    def natural_shape(self, object_shape: Shape) -> Shape:
        """Return the detector that a simulation gets unless it names one."""

    def shortcomings(self, masks: np.ndarray, pattern_shape: Shape, underdetermined: bool) -> list[str]:
        """Say in numbers where a concrete geometry loses information, and what to change."""
        return []

    @property
    def patterns(self) -> int:
        """How many patterns the geometry itself tells apart."""
        return 1
