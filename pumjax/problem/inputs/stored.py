"""The frames of a large scan or speckle series, left in the type and the layout that they came in."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from pumjax._core import checks
from pumjax._core.arithmetic import root
from pumjax._core.arrays import AnyArray, Tree, concrete, take, xp
from pumjax._core.large_stacks import batches_of, is_large
from pumjax._core.shapes import Shape
from pumjax.model.noise import Counts, counts_of
from pumjax.problem.inputs.frames import check_light
from pumjax.problem.inputs.options import Options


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
    sign: int = field(default=1, metadata={"static": True})
    """−1 stands in for `Counts.below_zero` instead."""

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
        return dataclasses.replace(self, values=take(self.values, frames), valid=take(self.valid, frames))

    def magnitudes(self) -> AnyArray:
        """Return the array that this stands for."""
        y = xp.asarray(self.values).astype(self.dtype)
        y = xp.fft.ifftshift(y, (1, 2)) if self.centred else y
        y = y if self.valid is None else xp.where(self.valid, y, 0)
        return root(xp.maximum(self.sign * y, 0)) if self.squared else y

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
        return getattr(function, method)(*as_arrays(inputs), **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(jax.Array, name):
            raise AttributeError(name)
        return getattr(self.__jax_array__(), name)


def as_arrays(tree: Tree) -> Tree:
    """Return a pytree with arrays in place of its stored frames."""

    def is_stored(x: Any) -> bool:
        return isinstance(x, StoredFrames)

    return jax.tree.map(lambda x: x.magnitudes() if is_stored(x) else x, tree, is_leaf=is_stored)


def some_frames(stack: Any, frames: Any) -> Any:
    """Like `take`, but stored frames keep their type."""
    return stack.of_frames(frames) if isinstance(stack, StoredFrames) else take(stack, frames)


def should_store(y: AnyArray, mapped: bool, in_parts: bool, options: Options, real: np.dtype) -> bool:
    """Tell whether frames are many, will be fitted a few at a time and not scaled, and take less room as they are."""
    is_unscaled = options.empty is None and not options.constraint.fixes_modulus
    in_turn = in_parts or (options.object_shifts is not None and is_unscaled)
    takes_less = mapped or y.itemsize < real.itemsize
    return in_turn and is_large(y.shape) and takes_less and concrete(y, options.valid, options.noise)


def stored(
    name: str, y: np.ndarray, mapped: bool, options: Options, real: np.dtype
) -> tuple[StoredFrames, AnyArray, Counts | None]:
    """Like `checked_patterns`, in batches."""
    valid, centred = options.valid, options.origin == "center"
    if valid is not None:
        valid = checks.flags("valid", valid, y.shape[1:], y.shape)
    largest, negatives, negative_power = 0.0, 0, 0.0
    for rows in batches_of(y.shape):
        some = y[rows] if valid is None else np.where(np.broadcast_to(valid, y.shape)[rows], y[rows], 0)
        check_light(name, some, options, rows.start)
        below = some[some < 0].astype(float)
        largest, negatives = max(largest, float(some.max())), negatives + below.size
        negative_power += below @ below
    checks.representable(name, largest, real)
    if valid is not None:
        valid = np.broadcast_to(np.fft.ifftshift(valid, (-2, -1)) if centred else valid, y.shape)
    frames = StoredFrames(y if mapped else y.copy(), valid, centred, options.noise is not None, real)
    if options.noise is None:
        return frames, valid, None
    gain, read_noise = options.noise
    read_noise = np.sqrt(negative_power / max(negatives, 1)) if read_noise is None else read_noise
    counts = counts_of(np.zeros(()), gain, read_noise, real)
    return frames, valid, counts and counts._replace(below_zero=dataclasses.replace(frames, sign=-1))
