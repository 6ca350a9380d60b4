"""Compiled programs, and control flow that reads the same whether or not it is being traced.

A solver is a few small programs under a thin driver. The driver branches with `when` and loops with `repeat_while`.
On concrete values those are Python's ``if`` and ``while``, so a program is compiled only once a run reaches it.
Under ``jit`` or ``vmap`` they are JAX's ``cond`` and ``while_loop``.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from pumjax._core.arithmetic import Tree, select
from pumjax._core.checks import concrete
from pumjax._core.shapes import Flag

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
# Linux allows a process 65,530 memory mappings, and a program holds about 100. A solve needs about ten programs.
_KEPT_PROGRAMS = 200

Function = TypeVar("Function", bound=Callable[..., Any])
Static = tuple[tuple[int, Hashable], ...]
Tracer = Callable[[Callable[..., Any], str, list[Any]], Callable[..., Any]]
"""Gets a function of arrays, a text that tells it from all others, and such arrays. Returns that function jitted."""
_TRACER: ContextVar[Tracer | None] = ContextVar("tracer", default=None)


def program(function: Function, static_argnums: tuple[int, ...] = ()) -> Function:
    """Like ``jax.jit``, but only the programs used last are kept, so that new shapes do not fill the memory."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        static = tuple((index, args[index]) for index in static_argnums)
        arrays, structure = jax.tree.flatten([None if index in static_argnums else x for index, x in enumerate(args)])
        shapes, tracer = tuple(getattr(x, "shape", ()) for x in arrays), _TRACER.get()
        if not concrete(arrays):
            return _jitted(function, static, structure, shapes)(*arrays)
        if tracer is None:
            return _jitted(function, static, structure, shapes)(*_on_the_same_devices(arrays))
        return _traced_by(tracer, function, static, structure, tuple(map(jax.typeof, arrays)))(*arrays)

    return cast(Function, call)


def static_program(*static_argnums: int) -> Callable[[Function], Function]:
    """Return `program` for a function with static arguments."""
    return lambda function: program(function, static_argnums)


@contextlib.contextmanager
def tracing_with(tracer: Tracer | None) -> Iterator[None]:
    """Let a tracer prepare the programs that run within this block, such as one that keeps them on disk."""
    token = _TRACER.set(tracer)
    try:
        yield
    finally:
        _TRACER.reset(token)


def _on_the_same_devices(arrays: list[Any]) -> list[Any]:
    """If some arrays lie on several devices, copy the others there. Each other mixture would be compiled anew."""

    def is_spread(x: Any) -> bool:
        return isinstance(x, jax.Array) and isinstance(x.sharding, NamedSharding) and x.sharding.mesh.size > 1

    spread = next(filter(is_spread, arrays), None) if jax.local_device_count() > 1 else None
    if spread is None or not spread.is_fully_addressable:
        return arrays
    everywhere = NamedSharding(spread.sharding.mesh, PartitionSpec())
    return [x if is_spread(x) else jax.device_put(x, everywhere) for x in arrays]


def _of_arrays(function: Callable[..., Any], static: Static, structure: Any) -> Callable[..., Any]:
    def of_arrays(*arrays: Any) -> Any:
        args = structure.unflatten(arrays)
        for index, value in static:
            args[index] = value
        return function(*args)

    of_arrays.__name__ = function.__name__
    return of_arrays


@functools.lru_cache(_KEPT_PROGRAMS)
def _jitted(function: Callable[..., Any], static: Static, structure: Any, shapes: Hashable) -> Callable[..., Any]:
    """JAX keeps a function's programs for as long as that function lives, so each set of shapes gets its own."""
    return jax.jit(_of_arrays(function, static, structure))


@functools.lru_cache(_KEPT_PROGRAMS)
def _traced_by(
    tracer: Tracer, function: Callable[..., Any], static: Static, structure: Any, types: tuple[Any, ...]
) -> Callable[..., Any]:
    description = repr((function.__module__, function.__qualname__, static, structure, types))
    arrays = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    return tracer(_of_arrays(function, static, structure), description, arrays)


def on_host(values: Tree) -> Tree:
    """Return concrete values in NumPy, where a driver's arithmetic compiles nothing, and traced ones as they are."""
    return jax.tree.map(np.asarray, values) if concrete(values) else values


def when(flag: ArrayLike, work: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Return the result of ``work`` if the flag is set. Under ``vmap`` it is skipped if no lane needs it."""
    if concrete(flag):
        return work() if flag else otherwise
    return lax.cond(anywhere(flag), lambda: select(flag, work(), otherwise), lambda: otherwise)


def repeat_while(going: Callable[[Tree], ArrayLike], work: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply ``work`` to the state for as long as ``going`` holds."""
    while concrete(state) and concrete(flag := going(state)):
        if not flag:
            return state
        state = work(state)
    return lax.while_loop(going, work, state)


def one_by_one(work: Callable[[Any], Tree], stack: Any, traced: bool) -> Tree:
    """Apply ``work`` to each entry of a stack in turn, and stack the results."""
    if traced:
        return lax.map(work, stack)
    return jax.tree.map(lambda *parts: np.stack(parts), *(on_host(work(entry)) for entry in stack))


@jax.custom_batching.custom_vmap
def anywhere(flag: Flag) -> Flag:
    """Tell whether a flag is set in any lane of the enclosing ``vmap``s.

    A ``cond`` on a batched flag runs both branches. On this one it skips work that no lane needs.
    """
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], flag: jax.Array) -> tuple[Flag, bool]:
    return anywhere(jnp.any(flag)), False
