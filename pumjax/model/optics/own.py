"""Optics of the user's own: one linear function. Its adjoint, its norm and the pixels that it sees follow from it."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from pumjax._core.arithmetic import abs2, norm, ratio, root, scale
from pumjax._core.arrays import xp
from pumjax._core.parts import Part, as_part, check_linear, probes
from pumjax._core.programs import program
from pumjax._core.shapes import Array, Field, Flag, Scalar, Shape, Waves
from pumjax.model.optics.interface import Optics, PointSamples, Propagator, Sampling

_POWER_STEPS, _HEADROOM = 30, 1.02  # They find the norm to 2%, and must not leave it too low.
_PROBES = 4
_UNSEEN = 1e-6  # Of the most light.
_SAME = 1e-3  # Two patterns that differ by less are one.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OwnOptics(Optics, PointSamples):
    """A function from a stack of exit waves to their fields. `checked` finds all other fields."""

    function: Any
    gain: Scalar = 1.0
    """Its norm: the most that it magnifies any wave."""
    factor: Scalar = 1.0
    """On its fields."""
    in_view: Bool[Array, "*wave"] | None = None
    lit_share: Scalar = 1.0
    """Of the detector's pixels."""
    has_twin: Flag = np.False_
    """Whether a wave that is turned and conjugated gives the same pattern, as in a far field."""
    pattern_shape: Shape = field(default=(), metadata={"static": True})

    def checked(self, stack: Shape, dtype: np.dtype) -> "OwnOptics":
        waves = jax.ShapeDtypeStruct(stack, np.result_type(dtype, np.complex64))
        part, fields = as_part("optics", self.function, waves)
        if not hasattr(fields, "shape") or fields.ndim != len(stack) or fields.shape[0] != stack[0]:
            raise ValueError(
                f"optics turn waves of shape {stack} into {getattr(fields, 'shape', type(fields))}. Return one array "
                "with as many axes, and leave the first as it is: it counts the frames."
            )
        check_linear("The function of the optics", Part.__call__, part, waves)
        draft = OwnOptics(part, dtype.type(1), dtype.type(1), np.ones(stack[1:], bool), pattern_shape=fields.shape[1:])
        try:
            return _surveyed(
                draft,
                probes(3, (_PROBES, *stack[1:]), waves.dtype),
                probes(4, (_PROBES, *fields.shape[1:]), waves.dtype),
            )
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"optics must act alike on any number of frames, and be differentiable: {error}"
            ) from error

    def of_frames(self, frames: Any) -> "OwnOptics":
        return self

    def at_unit_gain(self) -> "OwnOptics":
        return dataclasses.replace(self, gain=xp.ones_like(self.gain), factor=self.factor / self.gain)

    def propagator(self, object_shape: Shape, pattern_shape: Shape) -> Propagator:
        return self

    def misaligned(self, stretch: Array, offset: Array, pattern_shape: Shape) -> Optics:
        raise ValueError("Optics of your own have no distance and no centre. Leave those out of the instrument.")

    def sampling(self, object_shape: Shape, pattern_shape: Shape) -> Sampling:
        bandwidth = np.minimum(np.divide(object_shape, pattern_shape), 0.5)
        return Sampling(bandwidth, self.lit_share, self.in_view, generic=~self.has_twin)

    def check_shapes(self, name: str, object_shape: Shape, pattern_shape: Shape) -> None:
        if tuple(pattern_shape) != self.pattern_shape:
            raise ValueError(f"{name}: a pattern has shape {pattern_shape}, but the optics give {self.pattern_shape}.")

    def natural_shape(self, object_shape: Shape) -> Shape:
        return self.pattern_shape

    def forward(self, waves: Waves) -> Field:
        return scale(self.function(waves).astype(waves.dtype), self.factor)

    def adjoint(self, field: Field) -> Waves:
        waves = jnp.zeros((len(field), *jnp.shape(self.in_view)), field.dtype)  # type: ignore[arg-type]
        return jax.vjp(self.forward, waves)[1](field.conj())[0].conj()

    def pull_back(self, change: Field) -> Waves:
        return scale(self.adjoint(change), 1 / self.gain**2)


@program
def _surveyed(optics: OwnOptics, waves: Waves, fields: Field) -> OwnOptics:
    """Send a few random waves through the optics, and a few random fields back."""
    still = jax.lax.stop_gradient(optics)

    def stretched(x: Waves, _: None) -> tuple[Waves, Scalar]:
        x = still.adjoint(still.forward(scale(x, 1 / norm(x))))
        return x, norm(x)

    gain = _HEADROOM * root(jax.lax.scan(stretched, waves[:1], length=_POWER_STEPS)[1][-1])
    light, twins = (abs2(still.forward(x)) for x in (waves, jnp.flip(waves, range(1, waves.ndim)).conj()))
    seen, lit = (x > _UNSEEN * x.max() for x in (abs2(still.adjoint(fields)).sum(axis=0), light.sum(axis=0)))
    has_twin = ratio(norm(light - twins), norm(light)) < _SAME
    return dataclasses.replace(optics, gain=gain, in_view=seen, lit_share=lit.mean(dtype=gain.dtype), has_twin=has_twin)
