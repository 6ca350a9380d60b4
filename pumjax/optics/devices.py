"""Sharing the patterns of a scan out over devices.

Elementwise work follows the sharding of its operands by itself. A transform would gather all patterns onto every
device, so those run under ``shard_map``.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from pumjax.optics.interface import Propagator

_LEAST_SHARE = 8  # Patterns on each device. Fewer do not pay for summing over the devices.
_BATCH_PIXELS = 2**16  # A batch of this many stays in a core's cache, which halves the time of a gradient.
_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec("patterns")


def mesh_for(patterns: int) -> Mesh | None:
    """Return this process's devices that so many patterns can use, or None for one."""
    devices = jax.local_devices()[: patterns // _LEAST_SHARE]
    return Mesh(np.array(devices), ("patterns",)) if len(devices) > 1 else None


def each_pattern(mesh: Mesh | None, function: Callable[[Any, Any], Array], shared: Any, stacks: Any) -> Array:
    """Return ``function(shared, stacks)``, which must treat each pattern by itself."""
    if mesh is None:
        return function(shared, stacks)
    count = len(jax.tree.leaves(stacks)[0])
    on_devices = jax.shard_map(function, mesh=mesh, in_specs=(_WHOLE, _SPLIT), out_specs=_SPLIT)
    return on_devices(shared, _padded(stacks, mesh.size))[:count]


def _padded(stacks: Any, multiple: int) -> Any:
    return jax.tree.map(lambda x: jnp.pad(x, [(0, -len(x) % multiple)] + [(0, 0)] * (x.ndim - 1)), stacks)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def sum_of_batches(mesh: Mesh | None, function: Callable[..., Array], shared: Any, each: Any, given: Any) -> Array:
    """Sum ``function(shared, each, given)`` over small batches of patterns. Patterns of zeros must add nothing.

    ``each`` and ``given`` are stacks, and ``given`` has no gradient. Each batch finishes its gradient before the
    next begins, so nothing is stored for all patterns.
    """
    return _sum_and_slopes(mesh, function, shared, each, given)[0]


def _sum_and_slopes(
    mesh: Mesh | None, function: Callable[..., Array], shared: Any, each: Any, given: Any
) -> tuple[Array, Any]:
    largest, devices = max(jax.tree.leaves(given), key=jnp.size), 1 if mesh is None else mesh.size
    share = -(-len(largest) // devices)
    batches = -(-share * largest[0].size // _BATCH_PIXELS)
    size = -(-share // batches)

    def on_device(shared: Any, stacks: Any) -> tuple[Any, Any]:
        def add(total: Any, batch: Any) -> tuple[Any, Any]:
            value, (common, own) = jax.value_and_grad(function, (0, 1))(shared, *batch)
            return jax.tree.map(jnp.add, total, (value, common)), own

        zero = jax.tree.map(jnp.zeros_like, (jnp.zeros((), jax.tree.leaves(each)[0].dtype), shared))
        total, own = lax.scan(add, zero, jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), stacks))
        own = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), own)
        return total if mesh is None else lax.psum(total, "patterns"), own

    work: Callable[..., Any] = on_device
    if mesh is not None:
        work = jax.shard_map(work, mesh=mesh, in_specs=(_WHOLE, _SPLIT), out_specs=(_WHOLE, _SPLIT), check_vma=False)
    (value, common), own = work(shared, _padded((each, given), size * devices))
    return value, (common, jax.tree.map(lambda x: x[: len(largest)], own))


sum_of_batches.defvjp(
    _sum_and_slopes, lambda _mesh, _function, slopes, factor: (*jax.tree.map(lambda x: x * factor, slopes), None)
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Distributed(Propagator):
    """A propagator whose transforms run on several devices."""

    inner: Propagator
    mesh: Mesh = field(metadata={"static": True})

    @property
    def unitary(self) -> bool:  # type: ignore[override]
        return self.inner.unitary

    def forward(self, waves: Array) -> Array:
        return each_pattern(self.mesh, type(self.inner).forward, self.inner, waves)

    def adjoint(self, field: Array) -> Array:
        return each_pattern(self.mesh, type(self.inner).adjoint, self.inner, field)

    def pull_back(self, change: Array) -> Array:
        return each_pattern(self.mesh, type(self.inner).pull_back, self.inner, change)

    def power(self, field: Array) -> Array:
        return self.inner.power(field)

    def per_sample(self, values: Array) -> Array:
        return self.inner.per_sample(values)

    def amplitude(self, field: Array) -> Array:
        return self.inner.amplitude(field)

    def arrange(self, patterns: Array) -> Array:
        return self.inner.arrange(patterns)

    def restore(self, values: Array) -> Array:
        return self.inner.restore(values)
