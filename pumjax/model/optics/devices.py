"""Sharing the patterns of a scan out over devices.

Elementwise work follows the sharding of its operands by itself. A transform would gather all patterns onto every
device, so those run under ``shard_map``.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from pumjax._core.arrays import concrete
from pumjax._core.shapes import Array, Field, Frames, Readings, Waves
from pumjax.model.optics.interface import Propagator

_LEAST_SHARE = 8  # Patterns on each device. Fewer do not pay for summing over the devices.
_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec("patterns")


def mesh_for(patterns: int) -> Mesh | None:
    """Return this process's devices that so many patterns can use, or None for one."""
    devices = jax.local_devices()[: patterns // _LEAST_SHARE]
    return Mesh(np.array(devices), ("patterns",)) if len(devices) > 1 else None


def each_pattern(mesh: Mesh | None, function: Callable[[Any, Any], Array], shared: Any, stacks: Any) -> Array:
    """Return ``function(shared, stacks)``, which must treat each pattern by itself."""
    if mesh is None or concrete(shared, stacks):
        return function(shared, stacks)
    count = len(jax.tree.leaves(stacks)[0])
    on_devices = jax.shard_map(function, mesh=mesh, in_specs=(_WHOLE, _SPLIT), out_specs=_SPLIT)
    return on_devices(shared, _padded(stacks, mesh.size))[:count]


def _padded(stacks: Any, multiple: int) -> Any:
    return jax.tree.map(lambda x: jnp.pad(x, [(0, -len(x) % multiple)] + [(0, 0)] * (x.ndim - 1)), stacks)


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
