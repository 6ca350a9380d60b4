"""The frames of a large scan, left in the type and the layout that they came in."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from pumjax import checks
from pumjax.arithmetic import root
from pumjax.checks import AnyArray
from pumjax.inputs.options import Options
from pumjax.shapes import Shape

LARGE_PIXELS = 2**25  # In all frames of a scan. A fit of more at once would take several gigabytes.
_CHECKED_PIXELS = 2**22  # So many are checked at a time.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class StoredFrames(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands in for `Problem.magnitudes`, and computes them when they are used as an array."""

    values: AnyArray
    """The caller's frames."""
    valid: AnyArray | None
    """See `Problem.valid`."""
    centred: bool = field(metadata={"static": True})
    squared: bool = field(metadata={"static": True})
    dtype: np.dtype = field(metadata={"static": True})

    @property
    def shape(self) -> Shape:
        return self.values.shape

    @property
    def size(self) -> int:
        return self.values.size

    @property
    def ndim(self) -> int:
        return self.values.ndim

    def __len__(self) -> int:
        return len(self.values)

    def of_frames(self, frames: Any) -> "StoredFrames":
        """Read some of the frames."""
        return dataclasses.replace(self, values=checks.take(self.values, frames), valid=checks.take(self.valid, frames))

    def magnitudes(self) -> AnyArray:
        """Return the array that this stands for."""
        xp = checks.namespace(self)
        y = xp.asarray(self.values).astype(self.dtype)
        y = xp.fft.ifftshift(y, (1, 2)) if self.centred else y
        y = y if self.valid is None else xp.where(self.valid, y, 0)
        return (np.sqrt if xp is np else root)(y) if self.squared else y

    def __getitem__(self, index: Any) -> AnyArray:
        first, *rest = index if isinstance(index, tuple) else (index,)
        if isinstance(first, slice):
            return self.of_frames(first).magnitudes()[:, *rest]
        return self.of_frames([first]).magnitudes()[0, *rest] if isinstance(first, int) else self.magnitudes()[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.magnitudes(), dtype)

    def __jax_array__(self) -> jax.Array:
        return jax.numpy.asarray(self.magnitudes())

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(function, method)(*map(as_array, inputs), **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(jax.Array, name):
            raise AttributeError(name)
        return getattr(self.__jax_array__(), name)


def as_array(magnitudes: Any) -> AnyArray:
    """Return magnitudes as an array, however they are held."""
    return magnitudes.magnitudes() if isinstance(magnitudes, StoredFrames) else magnitudes


def is_mapped(given: Any) -> bool:
    """Tell whether a caller's frames lie in a file that this program cannot change."""
    return isinstance(given, np.memmap) and not given.flags.writeable


def stored(name: str, y: AnyArray, mapped: bool, options: Options, real: np.dtype) -> StoredFrames | None:
    """Check the frames of a large scan in batches. None says that they must become magnitudes at once.

    They must if the problem will scale them, or if they have read noise. Floats in memory take no more room so.
    """
    noise = options.noise
    is_plain = options.empty is None and not options.constraint.fixes_modulus and (noise is None or noise[1] is None)
    is_large = options.object_shifts is not None and y.size > LARGE_PIXELS
    if not (is_large and is_plain and checks.concrete(y, options.valid) and (mapped or y.itemsize < real.itemsize)):
        return None
    valid = None if options.valid is None else checks.flags("valid", options.valid, y.shape[1:], y.shape)
    count, largest = max(_CHECKED_PIXELS // y[0].size, 1), 0.0
    for first in range(0, len(y), count):
        rows = slice(first, first + count)
        some = y[rows] if valid is None else np.where(np.broadcast_to(valid, y.shape)[rows], y[rows], 0)
        checks.measured(name, some, signed=noise is not None, first=first)
        if some.min() < 0:
            return None
        largest = max(largest, float(some.max()))
    checks.representable(name, largest, real)
    centred = options.origin == "center"
    if valid is not None:
        valid = np.broadcast_to(np.fft.ifftshift(valid, (-2, -1)) if centred else valid, y.shape)
    return StoredFrames(y if mapped else y.copy(), valid, centred, noise is not None, real)
