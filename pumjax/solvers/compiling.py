"""Compiler options that trade compilation against running on a CPU. Only an outermost ``jit`` takes them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

from pumjax import checks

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


single_run = False
"""Whether each program will run only once, as on the command line, so that all should be `QUICK`."""
store: Callable[[Signature, Callable[[], Any]], Callable[..., Any]] | None = None
"""Given a signature and a way to compile, returns the program. The command line sets one, to keep them on disk."""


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
        def call(*args: Any) -> Any:
            outermost = checks.concrete(args, jax.device_put(np.int32(0)))  # A caller's jit traces the 0.
            chosen = tuple((options | QUICK if single_run else options).items()) if outermost else ()
            if store is None or not outermost:
                return jitted(chosen, outermost)(*args)
            static, traced = args[:static_count], args[static_count:]
            leaves, tree = jax.tree.flatten((traced, {}))
            types = tuple((x.shape, x.dtype.name, x.weak_type) for x in map(jax.typeof, leaves))
            name = f"{function.__module__}.{function.__name__}"
            signature = Signature(name, chosen, static, tree, types)
            return store(signature, lambda: jitted(chosen, outermost).lower(*args).compile())(*traced)

        return cast(Function, call)

    return decorate


@functools.cache
def _xla_knows_them() -> bool:
    """They are not a stable interface, and a later XLA may drop one."""
    try:
        jax.jit(lambda: 0).lower().compile(ONE_CORE | ONCE)
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"
