"""Compiler options that halve a solve's compilation on a CPU. Only an outermost ``jit`` takes them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from pumjax import checks

LOOP: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
"""XLA's older emitters compile in half the time, and their steps take up to a fifth longer."""
ONE_CORE: dict[str, Any] = LOOP | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""The FFT runs on one core, and sharing the passes between small FFTs only moves their data out of the cache."""
ONCE: dict[str, Any] = LOOP | {"xla_backend_optimization_level": 1}
"""For a program without a long loop."""

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(options: dict[str, Any], static_argnums: int | tuple[int, ...] = ()) -> Callable[[Function], Function]:
    """Like ``jax.jit``, with these options wherever they are allowed."""

    def decorate(function: Function) -> Function:
        @functools.cache
        def jitted(outermost: bool) -> Any:
            known = options if outermost and _xla_knows_them() else None
            return jax.jit(function, static_argnums=static_argnums, compiler_options=known)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            return jitted(checks.concrete(args, jax.device_put(np.int32(0))))(*args)  # A caller's jit traces the 0.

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
