"""A user's own function or callable pytree, as an argument of our kernels.

Its arrays are traced, so new values compile nothing and have gradients. The rest is known by the program that it lowers
to. So an object whose weights have changed is never taken for its former self, and equal functions share their kernels.
"""

import copy
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from pumjax._core.arithmetic import norm
from pumjax._core.arrays import AnyArray, concrete, on_host
from pumjax._core.programs import program
from pumjax._core.random import signs
from pumjax._core.shapes import Shape

_LINEAR = 1e-3  # Rounding leaves less of a linear map's result unexplained.


@dataclass(frozen=True)
class _Code:
    """All of a part but its arrays."""

    identity: object
    structure: Any = field(compare=False)
    leaves: tuple[Any, ...] = field(compare=False)
    """None stands for an array."""

    def with_arrays(self, arrays: tuple[AnyArray, ...]) -> Callable[..., Any]:
        remaining = iter(arrays)
        return self.structure.unflatten([next(remaining) if leaf is None else leaf for leaf in self.leaves])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Part:
    """See `as_part`."""

    arrays: tuple[AnyArray, ...]
    code: _Code = field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        return self.code.with_arrays(jax.tree.map(jax.numpy.asarray, self.arrays))(*args)

    def __repr__(self) -> str:
        return repr(self.code.with_arrays(self.arrays))


def as_part(name: str, function: Any, *examples: Any) -> tuple[Part, Any]:
    """Return a caller's function as a part, and the shapes that it returns for arguments like these."""
    if isinstance(function, Part):
        function = function.code.with_arrays(function.arrays)
    if not callable(function) or isinstance(function, type):
        raise ValueError(f"{name} is {function!r}. Give a function, or a pytree that can be called.")
    if isinstance(function, jax.tree_util.Partial) and not (function.args or function.keywords):
        function = function.func
    leaves, structure = jax.tree.flatten(function)
    is_array = [isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves]
    others = tuple(None if marked else copy.copy(leaf) for leaf, marked in zip(leaves, is_array, strict=True))
    arrays = tuple(leaf for leaf, marked in zip(leaves, is_array, strict=True) if marked)
    draft = Part(arrays, _Code(object(), structure, others))
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.dtypes.result_type(x)), (draft, examples))
    try:
        traced = jax.jit(lambda part, args: part(*args)).trace(*shapes)
    except (TypeError, ValueError, IndexError) as error:
        given = ", ".join(str(x.shape) for x in shapes[1] if hasattr(x, "shape"))
        reason = str(error).partition("\n")[0]
        raise ValueError(f"{name} must be pure JAX, and failed on arrays of shape {given}: {reason}") from error
    if not concrete(traced.jaxpr.consts):  # It holds values of the caller's own trace, and is good for that alone.
        return draft, traced.out_info
    identity = hashlib.sha256(traced.lower().as_text().encode()).hexdigest(), is_array.count(True)
    return Part(arrays, _Code(identity, structure, others)), traced.out_info


def probes(seed: int, shape: Shape, dtype: np.dtype) -> np.ndarray:
    """Return fixed complex numbers of modulus 1, as good as random."""
    real, imaginary = signs(np.uint32(seed), (2, *shape), np.finfo(dtype).dtype)
    return ((real + 1j * imaginary) / 2**0.5).astype(dtype)


def check_linear(name: str, function: Callable[[Any, AnyArray], AnyArray], owner: Any, like: AnyArray) -> None:
    """Require that ``function(owner, x)`` is linear in complex arrays like this one. A traced owner passes."""
    if not concrete(owner):
        return
    a, b, factor = probes(1, like.shape, like.dtype), probes(2, like.shape, like.dtype), like.dtype.type(0.6 - 1.7j)
    with jax.ensure_compile_time_eval():
        first, second, both = (on_host(program(function)(owner, x)) for x in (a, b, a + factor * b))
    if not concrete(both):
        return
    if not np.isfinite(both).all() or not both.any():
        raise ValueError(f"{name} gives NaN, infinity or only zeros. Check its arrays.")
    if not norm(both - first - factor * second) <= _LINEAR * norm(both):
        raise ValueError(
            f"{name} is not linear: a sum of two inputs, one times a complex factor, does not give that sum of "
            "the results. Leave out any offset, modulus, conjugate or real part."
        )
