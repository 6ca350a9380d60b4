"""The one place that checks what callers pass in.

Shapes and types are checked always, values only when they are concrete. Concrete input stays in NumPy,
so building a problem compiles nothing.
"""

import numbers
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pumjax._core.arrays import AnyArray, concrete, xp
from pumjax._core.large_stacks import is_mapped
from pumjax._core.shapes import Shape

_RAW_KEYS: dict[Shape, str] = {(2,): "threefry2x32", (4,): "rbg"}  # An untyped key's kind shows in its shape.


def array(name: str, value: Any) -> AnyArray:
    """Convert to a numeric array in native byte order."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} is a masked array. Pass its data, and mark unmeasured pixels with valid=.")
    try:
        result = np.asarray(value) if concrete(value) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not one array ({error}). Give all its parts the same shape.") from None
    if result.dtype.kind not in "biufc":
        raise ValueError(f"{name} holds {result.dtype} values, not numbers. Pass a numeric array.")
    return result if result.dtype.isnative else result.astype(result.dtype.newbyteorder("="))


def choice(name: str, value: object, options: Collection[object]) -> None:
    """Require one of a few values."""
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise ValueError(f"{name} is {value!r}, which is unknown. Choose from {', '.join(map(repr, options))}.")


def count(name: str, value: object, least: int = 1) -> None:
    """Require a whole number that is known before tracing."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}. Give a whole number of at least {least}.")


def between(name: str, value: Any, low: float, high: float, hint: str = "") -> None:
    """Require real, finite values in a closed range."""
    values = array(name, value)
    if values.dtype.kind == "c":
        raise ValueError(f"{name} is complex. Give real values in [{low:g}, {high:g}]. {hint}".strip())
    if concrete(values):
        bad = values[~(np.isfinite(values) & (values >= low) & (values <= high))]
        if bad.size:
            hint = hint or "Give finite values in that range."
            raise ValueError(f"{name} holds {bad.flat[0]:g}, outside [{low:g}, {high:g}]. {hint}")


def shaped(name: str, value: AnyArray, *shapes: Shape) -> None:
    """Require one of the given shapes."""
    if value.shape not in shapes:
        wanted = " or ".join(map(str, dict.fromkeys(shapes)))
        raise ValueError(f"{name} has shape {value.shape}, which does not fit the problem. Give shape {wanted}.")


def finite(name: str, value: AnyArray) -> None:
    """Refuse NaN and infinity."""
    if concrete(value) and not np.isfinite(value).all():
        raise ValueError(f"{name} holds NaN or infinity. Replace them with finite values.")


def stack_shapes(name: str, data: Shape, mask: Shape, ndim: int) -> None:
    """Require patterns and masks that belong together."""
    choice("ndim", ndim, (1, 2, 3))
    if len(data) not in (ndim, ndim + 1) or 0 in data:
        raise ValueError(
            f"{name} has shape {data}, but ndim={ndim}. Give one {ndim}-D pattern or a stack of them, "
            "and pass ndim=3 for volumes."
        )
    if len(mask) != len(data) or mask[:-ndim] != data[:-ndim] or 0 in mask:
        raise ValueError(
            f"mask has shape {mask}, which disagrees with the shape {data} of {name}. "
            "Give one mask for each pattern, stacked in the same way."
        )


def mask(value: Any) -> AnyArray:
    """Return a complex, finite mask estimate."""
    result = array("mask", value)
    if result.dtype.kind != "c":
        raise ValueError(
            "mask is real-valued, but must be the complex transmission. For phases in radians pass "
            "exp(1j * phases); for a real transmission pass mask.astype(complex)."
        )
    finite("mask", result)
    return result


def uniform(masks: AnyArray) -> AnyArray:
    """Mark the masks of a stack that are the same in all their pixels."""
    pixels = masks.reshape(len(masks), -1)
    return (pixels == pixels[:, :1]).all(axis=1)


def flags(name: str, value: Any, *shapes: Shape) -> AnyArray:
    """Return a boolean array with something marked. One that lies in a file stays there."""
    mapped = is_mapped(value) and value.dtype == bool
    result = value if mapped else array(name, value)
    shaped(name, result, *shapes)
    if concrete(result):
        if result.dtype != bool and not np.isin(result, (0, 1)).all():
            raise ValueError(f"{name} holds values other than 0 and 1. Pass a boolean array, such as x > 0.")
        if not result.any():
            raise ValueError(f"{name} is empty: no pixel is True. Mark the pixels to use with True.")
    return result if mapped else result.astype(bool)


def delta(value: Any, stack: Shape, stand_in: float) -> tuple[AnyArray, AnyArray]:
    """Return the bound, with ``stand_in`` for "auto", and which patterns have that: None if none has."""
    entries = list(value) if isinstance(value, list | tuple) else [value]
    for word in (words := [entry for entry in entries if isinstance(entry, str)]):
        if word != "auto":
            raise ValueError(f"delta is {word!r}. Give a number, or 'auto' if no bound is known.")
    if not words:
        return _bound(value, stack), None
    auto = _bound(np.squeeze([isinstance(entry, str) for entry in entries]) * 1.0, stack) > 0
    shape = next((np.shape(entry) for entry in entries if np.ndim(entry)), ())
    bounds = [np.full(shape, stand_in) if isinstance(entry, str) else entry + np.zeros(shape) for entry in entries]
    return _bound(bounds[0] if len(bounds) == 1 else bounds, stack), auto


def _bound(value: Any, stack: Shape) -> AnyArray:
    """Return the bound with shape ``(J, 1, ...)``, or that of the mask stack if it varies by pixel."""
    result = array("delta", value)
    between("delta", result, 0, 1, "It bounds the phase error in units of π: divide radians by π.")
    compact = stack[:1] + (1,) * (len(stack) - 1)
    if result.shape in ((), stack[:1]):
        return xp.broadcast_to(result, stack[:1]).reshape(compact)
    for shape in (compact, stack):
        if result.ndim <= len(shape) and all(
            n in (1, m) for n, m in zip(result.shape[::-1], shape[::-1], strict=False)
        ):
            return xp.broadcast_to(result, shape)
    if stack[0] == 1:
        raise ValueError(
            f"delta has shape {result.shape}, but there is only one mask, of shape {stack[1:]}, which all patterns "
            "share. Give one number, or an array that broadcasts to that mask."
        )
    raise ValueError(
        f"delta has shape {result.shape}, which does not fit the masks {stack}. "
        "Give a number, one number for each pattern, or an array that broadcasts to the mask."
    )


def measured(name: str, data: AnyArray, signed: bool, first: int = 0, may_be_dark: bool = False) -> None:
    """Check a stack of patterns whose unmeasured pixels are already zero. They are numbered from ``first``."""
    if not concrete(data):
        return
    if bad := np.count_nonzero(~np.isfinite(data)):
        raise ValueError(
            f"{name} has NaN or infinity in {bad} valid pixels. Mark them unmeasured: valid=isfinite({name})."
        )
    if not signed and (data < 0).any():
        raise ValueError(
            f"{name} has negative values, which no magnitude can be. For background-subtracted "
            "intensities use from_intensities; for flagged pixels use valid=."
        )
    if not may_be_dark and (dark := ~(data > 0).reshape(len(data), -1).any(axis=1)).any():
        raise ValueError(
            f"{name} is all zero or negative in the valid pixels of pattern {first + dark.argmax()}. "
            "Check the file, the background subtraction and valid, or leave that pattern out."
        )


def lit(masks: AnyArray, support: AnyArray | None) -> None:
    """Require that each mask lets some light through the support."""
    if concrete(masks, support):
        light = (masks != 0) & (True if support is None else support)
        if (dark := ~light.reshape(len(masks), -1).any(axis=1)).any():
            raise ValueError(
                f"mask {dark.argmax()} is all zero inside the support, so no light passes. "
                "For a pattern taken without a mask, use complex ones."
            )


def representable(name: str, largest: float, dtype: np.dtype) -> None:
    """Require that the largest magnitude survives the cast to the working precision."""
    if largest == 0:
        raise ValueError(f"{name} is all zero or negative. Check the file, the background subtraction and valid.")
    limits = np.finfo(dtype)
    if not float(limits.tiny) * 1e6 < largest < float(limits.max) * 1e-3:
        raise ValueError(f"{name} lies outside the range of {dtype}. Multiply it by a constant to bring it near 1.")


def key(value: Any) -> jax.Array:
    """Return one typed PRNG key. None stands for key 0."""
    if value is None:
        return jax.random.key(0)
    if (kind := _RAW_KEYS.get(getattr(value, "shape", ()))) and value.dtype == np.uint32:
        return jax.random.wrap_key_data(value, impl=kind)
    if getattr(value, "shape", None) != () or not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise ValueError("key is not one PRNG key. Pass jax.random.key(seed), and use vmap for a batch of keys.")
    return value


def instance(name: str, value: object, kind: type, example: str) -> None:
    """Require an object of one of our classes."""
    if not isinstance(value, kind):
        raise ValueError(f"{name} is {value!r}. Pass an instance, such as pumjax.{example}.")


def picture(value: Any) -> AnyArray:
    """Return an object to simulate: its modulus, or its complex values."""
    result = array("picture", value)
    if result.ndim not in (1, 2, 3):
        raise ValueError(f"picture has shape {result.shape}. Give a line, an image or a volume.")
    finite("picture", result)
    if result.dtype.kind != "c":
        between("picture", result, 0, np.inf, "Pass a signed object as a complex array.")
    if concrete(result) and not result.any():
        raise ValueError("picture is all zero, so it scatters no light. Give one with something in it.")
    return result
