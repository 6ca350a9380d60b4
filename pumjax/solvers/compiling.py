"""Compiler options that trade compilation against running on a CPU. Only an outermost ``jit`` takes them."""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import jax
import numpy as np

from pumjax import checks

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_ALWAYS: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": CORES}  # Each further piece only costs time.
QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
"""XLA's older emitters compile in half the time. They do not vectorise an update in place, which slows a loop."""
ONCE: dict[str, Any] = QUICK | {"xla_backend_optimization_level": 1}
"""For a program without a long loop."""
ONE_CORE: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""Keeps the passes between FFTs on the thread that began the program, the only one whose FFTs use other cores.

XLA also leaves that thread, for good, when more than nine operations are ready at once and not all are on scalars.
"""

Function = TypeVar("Function", bound=Callable[..., Any])


class Signature(NamedTuple):
    """All that tells one program of this package from another."""

    name: str
    options: tuple[tuple[str, Any], ...]
    static: tuple[Any, ...]
    tree: Any
    """The structure of the other arguments, as positional and keyword ones."""
    types: tuple[tuple[Any, ...], ...]


class Store(Protocol):
    """Keeps compiled programs. ``lower`` traces one that it lacks."""

    def prepare(self, signature: Signature, lower: Callable[[], Any]) -> Any:
        """Begin to compile a program on the side, and return the types of its results. None if it is at hand."""

    def program(self, signature: Signature, lower: Callable[[], Any]) -> Callable[..., Any]:
        """Return a program."""


single_run = False
"""Whether each program will run only once, as on the command line, so that all should be `QUICK`."""
store: Store | None = None
"""The command line sets one, to keep the programs on disk."""


def compiled(
    options: dict[str, Any], static_count: int = 0, spent: int | None = None
) -> Callable[[Function], Function]:
    """Like ``jax.jit``, with these options wherever they are allowed. The first arguments may be static.

    The argument at index ``spent`` is overwritten, which spares a copy.
    """

    def decorate(function: Function) -> Function:
        @functools.cache
        def jitted(chosen: tuple[tuple[str, Any], ...], outermost: bool) -> Any:
            donated = spent if outermost else None
            known = dict(chosen) if chosen and _xla_knows_them() else None
            return jax.jit(function, static_argnums=range(static_count), donate_argnums=donated, compiler_options=known)

        @functools.wraps(function)
        def call(*args: Any, ahead: bool = False) -> Any:
            outermost = checks.concrete(args, jax.device_put(np.int32(0)))  # A caller's jit traces the 0.
            chosen = tuple((_ALWAYS | options | (QUICK if single_run else {})).items()) if outermost else ()
            if store is None or not outermost:
                return None if ahead else jitted(chosen, outermost)(*args)
            static, traced = args[:static_count], args[static_count:]
            leaves, tree = jax.tree.flatten((traced, {}))
            types = tuple((x.shape, x.dtype.name, x.weak_type) for x in map(jax.typeof, leaves))
            name = f"{function.__module__}.{function.__name__}"
            signature = Signature(name, chosen, static, tree, types)
            lower = functools.partial(jitted(chosen, outermost).lower, *args)
            return store.prepare(signature, lower) if ahead else store.program(signature, lower)(*traced)

        return cast(Function, call)

    return decorate


def compile_ahead(function: Callable[..., Any], *args: Any) -> Any:
    """Let the `store`, if any, `Store.prepare` a `compiled` function. Types may stand in for its arrays."""
    return store and function(*args, ahead=True)


@functools.cache
def _xla_knows_them() -> bool:
    """They are not a stable interface, and a later XLA may drop one."""
    try:
        jax.jit(lambda: 0).lower().compile(_ALWAYS | ONE_CORE | ONCE)
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"
