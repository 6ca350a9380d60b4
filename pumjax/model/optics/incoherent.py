"""Several waves in each frame that cannot interfere, so that their intensities add."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax

from pumjax._core.arithmetic import root, scale, unit
from pumjax._core.shapes import Array, Field, Frames, Readings, Waves
from pumjax.model.optics.interface import Propagator


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Incoherent(Propagator):
    """Waves and fields have one more axis after the frames', for the modes of a beam or the lines of a spectrum."""

    inner: Propagator
    stacked: bool = field(metadata={"static": True})
    """Whether each table of ``inner`` has that axis first. Otherwise all waves share the tables."""

    @property
    def unitary(self) -> bool:  # type: ignore[override]
        return self.inner.unitary

    def _for_each(self, method: Callable[[Any, Array], Array], x: Array) -> Array:
        """Apply a method of ``inner`` along the new axis."""
        return jax.vmap(method, (0 if self.stacked else None, 1), 1)(self.inner, x)

    def of_frames(self, frames: Frames) -> Propagator:
        def chosen(inner: Propagator) -> Propagator:
            return inner.of_frames(frames)

        return dataclasses.replace(self, inner=(jax.vmap(chosen) if self.stacked else chosen)(self.inner))

    def forward(self, waves: Waves) -> Field:
        return self._for_each(type(self.inner).forward, waves)

    def adjoint(self, field: Field) -> Waves:
        return self._for_each(type(self.inner).adjoint, field)

    def pull_back(self, change: Field) -> Waves:
        return self._for_each(type(self.inner).pull_back, change)

    def power(self, field: Field) -> Readings:
        return self._for_each(type(self.inner).power, field).sum(axis=1)

    def per_sample(self, values: Readings) -> Array:
        return self.inner.per_sample(values)[:, None]

    def amplitude(self, field: Field) -> Array:
        return scale(unit(self._for_each(type(self.inner).amplitude, field).sum(axis=1)), root(self.power(field)))

    def arrange(self, patterns: Array) -> Array:
        return self.inner.arrange(patterns)

    def restore(self, values: Array) -> Array:
        return self.inner.restore(values)
