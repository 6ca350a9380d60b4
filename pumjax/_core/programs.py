"""Compiled functions. Like ``jax.jit``, but only those used last are kept, so new shapes do not fill the memory."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pumjax._core.arrays import Tree, concrete, on_host

# Linux allows a process 65,530 memory mappings, and a large program holds about 100. A solve needs about ten programs.
_KEPT_PROGRAMS = 200

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function, static: int = 0) -> Function:
    """Compile a function whose first ``static`` arguments are constants. Its results stay on the device."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        arrays, structure = jax.tree.flatten(args[static:])
        shapes = tuple(getattr(x, "shape", ()) for x in arrays)
        return _jitted(function, args[:static], structure, shapes)(*_on_the_same_devices(arrays))

    return cast(Function, call)


def program(function: Function, static: int = 0) -> Function:
    """Return a `kernel` whose results come back to the host, in NumPy."""
    compiled = kernel(function, static)
    return cast(Function, functools.wraps(function)(lambda *args: on_host(compiled(*args))))


def static_kernel(count: int) -> Callable[[Function], Function]:
    """Return `kernel` as a decorator for a function with so many constants."""
    return lambda function: kernel(function, count)


def to_devices(values: Tree, mesh: Mesh | None = None) -> Tree:
    """Return concrete arrays on the device, or on all of a mesh, so that kernels need not copy them at each call."""
    if not concrete(values):
        return values
    with jax.ensure_compile_time_eval():
        return jax.device_put(values, None if mesh is None else NamedSharding(mesh, PartitionSpec()))


def _on_the_same_devices(arrays: list[Any]) -> list[Any]:
    """If some arrays lie on several devices, copy the others there. Each other mixture would be compiled anew."""

    def is_spread(x: Any) -> bool:
        return isinstance(x, jax.Array) and isinstance(x.sharding, NamedSharding) and x.sharding.mesh.size > 1

    spread = next(filter(is_spread, arrays), None) if jax.local_device_count() > 1 and concrete(arrays) else None
    if spread is None or not spread.is_fully_addressable:
        return arrays
    everywhere = NamedSharding(spread.sharding.mesh, PartitionSpec())
    return [x if is_spread(x) else jax.device_put(x, everywhere) for x in arrays]


@functools.lru_cache(_KEPT_PROGRAMS)
def _jitted(function: Callable[..., Any], static: tuple[Hashable, ...], structure: Any, shapes: Hashable) -> Any:
    """JAX keeps a function's programs for as long as that function lives, so each set of shapes gets its own."""

    def of_arrays(*arrays: Any) -> Any:
        return function(*static, *structure.unflatten(arrays))

    of_arrays.__name__ = function.__name__
    return jax.jit(of_arrays)
