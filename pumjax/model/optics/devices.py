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

from pumjax._core.shapes import Field, Frames, Readings, Waves
from pumjax.model.optics.interface import Propagator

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
def sum_of_batches(mesh: Mesh | None, function: Callable[[Any, Any], Array], shared: Any, stacks: Any) -> Array:
    """Sum ``function(shared, stacks)`` over small batches of patterns. Patterns of zeros must add nothing.

    Only ``shared`` has a gradient. Each batch finishes its part of that before the next begins, so nothing is stored
    for all patterns.
    """
    return _sum_and_gradient(mesh, function, shared, stacks)[0]


def _sum_and_gradient(
    mesh: Mesh | None, function: Callable[[Any, Any], Array], shared: Any, stacks: Any
) -> tuple[Array, Any]:
    largest, devices = max(jax.tree.leaves(stacks), key=jnp.size), 1 if mesh is None else mesh.size
    share = -(-len(largest) // devices)
    batches = -(-share * largest[0].size // _BATCH_PIXELS)
    size = -(-share // batches)

    def on_device(shared: Any, stacks: Any) -> tuple[Array, Any]:
        def add(total: Any, batch: Any) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, total, jax.value_and_grad(function)(shared, batch)), None

        zero = jax.tree.map(jnp.zeros_like, (jnp.zeros((), largest.dtype), shared))
        total, _ = lax.scan(add, zero, jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), stacks))
        return total if mesh is None else lax.psum(total, "patterns")

    work: Callable[..., Any] = on_device
    if mesh is not None:
        work = jax.shard_map(work, mesh=mesh, in_specs=(_WHOLE, _SPLIT), out_specs=_WHOLE, check_vma=False)
    return work(shared, _padded(stacks, size * devices))


sum_of_batches.defvjp(
    _sum_and_gradient, lambda _mesh, _function, gradient, factor: (jax.tree.map(lambda x: x * factor, gradient), None)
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

    def of_frames(self, frames: Frames) -> Propagator:
        return self.inner.of_frames(frames)

    def forward(self, waves: Waves) -> Field:
        return each_pattern(self.mesh, type(self.inner).forward, self.inner, waves)

    def adjoint(self, field: Field) -> Waves:
        return each_pattern(self.mesh, type(self.inner).adjoint, self.inner, field)

    def pull_back(self, change: Field) -> Waves:
        return each_pattern(self.mesh, type(self.inner).pull_back, self.inner, change)

    def power(self, field: Field) -> Readings:
        return self.inner.power(field)

    def per_sample(self, values: Readings) -> Array:
        return self.inner.per_sample(values)

    def amplitude(self, field: Field) -> Array:
        return self.inner.amplitude(field)

    def arrange(self, patterns: Array) -> Array:
        return self.inner.arrange(patterns)

    def restore(self, values: Array) -> Array:
        return self.inner.restore(values)
