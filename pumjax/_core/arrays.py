"""One text for NumPy and for JAX.

XLA takes about as long to compile an operation on one number as on a million. So whatever runs only a few times in a
solve is written against `xp`. In a plain call it gets NumPy arrays and compiles nothing, and under ``jit`` it traces.
"""

import importlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer

_ON_THE_HOST = (np.ndarray, np.generic, int, float)  # They are far quicker to test for than JAX's arrays.
_SMALL_TRANSFORM = 2**17  # Entries. NumPy takes a few milliseconds over so many.

Tree = TypeVar("Tree")
AnyArray = Any  # A NumPy array on the host, and a JAX array or tracer in a program.


def in_jax(*values: object) -> bool:
    """Tell whether any of these arrays, or lists of arrays, is JAX's."""
    for value in values:
        if not isinstance(value, _ON_THE_HOST) and (
            in_jax(*value) if isinstance(value, list | tuple) else isinstance(value, jax.Array)
        ):
            return True
    return False


class _Namespace:
    """Each function is that of ``jax.numpy`` if an argument is JAX's, and otherwise NumPy's."""

    def __init__(self, of_numpy: Any, of_jax: Any) -> None:
        self._modules = of_numpy, of_jax

    def __getattr__(self, name: str) -> Callable[..., AnyArray]:
        if name.startswith("_"):
            raise AttributeError(name)
        functions = [getattr(module, name) for module in self._modules]

        def call(*args: Any, **options: Any) -> AnyArray:
            return functions[in_jax(*args, *options.values())](*args, **options)

        setattr(self, name, call)
        return call


class _HostFFT:
    """SciPy's transforms are several times faster than NumPy's, but their import takes longer than a small solve."""

    def __getattr__(self, name: str) -> Callable[..., AnyArray]:
        def transform(x: AnyArray, *args: Any, **options: Any) -> AnyArray:
            module = importlib.import_module("scipy.fft") if np.size(x) > _SMALL_TRANSFORM else np.fft
            return getattr(module, name)(x, *args, **options)

        return transform


xp: Any = _Namespace(np, jnp)
xp.fft = _Namespace(_HostFFT(), jnp.fft)


def concrete(*values: object) -> bool:
    """Tell whether no value is being traced."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree_util.tree_leaves(values))


def is_traced(*values: object) -> bool:
    """Tell whether a kernel would be traced on these values. Inside a ``jit`` it is, even on concrete ones."""
    return not concrete(values, jax.device_put(np.False_))


def on_host(values: Tree) -> Tree:
    """Return a pytree with its concrete arrays in NumPy. Traced ones stay as they are."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) and concrete(x) else x, values)


def in_precision(values: Tree, real: np.dtype) -> Tree:
    """Return a pytree of arrays in one precision, and with 32-bit counts. NumPy widens both at any chance."""
    kinds = {"f": real, "c": np.result_type(real, np.complex64), "i": np.int32, "b": np.bool_}

    def cast(x: AnyArray) -> AnyArray:
        x = x if isinstance(x, jax.Array) else np.asarray(x)
        return x.astype(kinds[x.dtype.kind], copy=False)

    return jax.tree.map(cast, values)


def stop_gradient(values: Tree) -> Tree:
    """Like ``lax.stop_gradient``, but concrete arrays stay where they are."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, Tracer) else x, values)


def take(stack: AnyArray | None, index: AnyArray) -> AnyArray:
    """Return some entries of a stack, if there is one. Concrete ones stay in NumPy."""
    return None if stack is None else (np if concrete(stack, index) else jnp).asarray(stack)[index]


def with_slice(vector: AnyArray, values: AnyArray, first: AnyArray) -> AnyArray:
    """Return a vector with these values from the index ``first`` on. They must fit."""
    if in_jax(vector, values, first):
        return lax.dynamic_update_slice(jnp.asarray(vector), jnp.asarray(values, vector.dtype), (first,))
    vector = vector.copy()
    vector[first : first + len(values)] = values
    return vector


def added_at(array: AnyArray, index: Any, values: AnyArray) -> AnyArray:
    """Return an array with values added at an index. A NumPy array is changed in place."""
    if in_jax(array, values):
        return jnp.asarray(array).at[index].add(values)
    array[index] += values
    return array


def select(flag: AnyArray, chosen: Tree, other: Tree) -> Tree:
    """Return one of two pytrees. A traced choice has the types of the ``other``."""
    if concrete(flag):
        return chosen if flag else other
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b).astype(jnp.asarray(b).dtype), chosen, other)


def first_of(*rules: tuple[AnyArray, AnyArray], otherwise: int = 0) -> AnyArray:
    """Return the code of the first rule that holds. Each is a flag and a code, such as a member of an enum."""
    code = np.int32(otherwise)
    for holds, value in reversed(rules):
        code = xp.where(holds, xp.asarray(value, np.int32), code)
    return code
