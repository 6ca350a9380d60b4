"""Names for the kinds of array, with their axes. A starred axis stands for two, or for three in a volume."""

from typing import TYPE_CHECKING, Any, TypeAlias

from jaxtyping import Bool, Complex, Float, Int

if TYPE_CHECKING:  # On the host these are NumPy's arrays and scalars, and mypy cannot follow operators on either kind.
    Array: TypeAlias = Any
else:
    from jax import Array

Shape = tuple[int, ...]

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]
Vector = Float[Array, " unknown"]

Object = Complex[Array, "*object"]
OnObject = Float[Array, "*object"]
"""A real number for each pixel of the object, such as the light on it."""
Masks = Complex[Array, "masks *mask"]
"""One mask for each frame, a stack of one that all frames share, or the modes of one beam."""
OnMasks = Float[Array, "#masks *#mask"]
"""A real array that broadcasts against the masks, such as the bound on their error."""
Waves = Complex[Array, "frame *wave"]
"""The exit waves: the light that has passed both mask and object. Wavelengths and modes add an axis each."""
Field = Complex[Array, "frame *samples"]
"""The light on the detector, in the layout that its propagator chooses."""
Readings = Float[Array, "frame *detector"]
"""A real number for each detector pixel of each frame."""
Pixels = Bool[Array, "frame *detector"]
"""A mark on some of those."""

Frames = slice | Int[Array, " chosen"]
"""An index into the frame axis."""
ALL = slice(None)
