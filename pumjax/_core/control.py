"""Control flow that reads the same whether or not it is being traced.

On concrete values these are Python's ``if``, ``while`` and ``for``, so a program is compiled only once a run reaches
it. Under ``jit`` or ``vmap`` they are JAX's.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pumjax._core.arrays import AnyArray, Tree, concrete, in_jax, on_host, select, xp
from pumjax._core.shapes import Flag


def when(flag: Flag, work: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Return the result of ``work`` if the flag is set. Under ``vmap`` it is skipped if no lane needs it."""
    if concrete(flag):
        return work() if flag else otherwise
    return lax.cond(anywhere(flag), lambda: select(_in_this_lane(flag), work(), otherwise), lambda: otherwise)


def repeat_while(going: Callable[[Tree], Flag], work: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply ``work`` to the state for as long as ``going`` holds."""
    while concrete(state) and concrete(flag := going(state)):
        if not flag:
            return state
        state = work(state)
    return lax.while_loop(going, lambda state: same_types(work(state), state), state)


def repeat(count: int, work: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply ``work`` to the state so many times. This has a reverse mode."""
    if not concrete(state):
        return lax.scan(lambda state, _: (same_types(work(state), state), None), state, length=count)[0]
    for _ in range(count):
        state = work(state)
    return state


def through(work: Callable[[Tree, Any], Tree], state: Tree, stack: AnyArray) -> Tree:
    """Apply ``work`` to the state and each entry of a stack in turn."""
    if concrete(state, stack):
        return functools.reduce(work, stack, state)
    return lax.scan(lambda state, entry: (same_types(work(state, entry), state), None), state, stack)[0]


def same_types(new: Tree, old: Tree) -> Tree:
    """Return a loop's state in the types that it began with."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.asarray(a, jnp.asarray(b).dtype), new, old)


def one_by_one(work: Callable[[Any], Tree], stack: AnyArray, traced: bool) -> Tree:
    """Apply ``work`` to each entry of a stack in turn, and stack the results."""
    return lax.map(work, stack) if traced else stacked([on_host(work(entry)) for entry in stack])


def each(work: Callable[..., Tree], *stacks: Any) -> Tree:
    """Like ``vmap`` over the first axis. NumPy arrays go in a loop."""
    leaves, structure = jax.tree.flatten(stacks)
    if in_jax(leaves):
        return jax.vmap(work)(*stacks)
    return stacked([work(*jax.tree.unflatten(structure, entries)) for entries in zip(*leaves, strict=True)])


def stacked(results: list[Tree]) -> Tree:
    """Return several pytrees as one, with a new first axis."""
    return jax.tree.map(lambda *parts: xp.stack(parts), *results)


@jax.custom_batching.custom_vmap
def anywhere(flag: Flag) -> Flag:
    """Tell whether a flag is set in any lane of the enclosing ``vmap``s.

    A ``cond`` on a batched flag runs both branches. On this one it skips work that no lane needs.
    """
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], flag: jax.Array) -> tuple[Flag, bool]:
    return anywhere(jnp.any(flag)), False


@jax.custom_batching.custom_vmap
def _in_this_lane(flag: Flag) -> Flag:
    """Tell whether a flag that is set `anywhere` is set here. Without ``vmap`` it is, so XLA drops the choice."""
    return jnp.ones_like(flag)


@_in_this_lane.def_vmap
def _in_each_lane(size: int, batched: list[bool], flag: jax.Array) -> tuple[Flag, bool]:
    return flag, True
