"""The sets that an object may lie in. Each acts pixel by pixel."""

import abc
import functools
import math
from collections.abc import Hashable
from dataclasses import dataclass

import jax
import numpy as np

from pumjax._core import checks
from pumjax._core.arithmetic import as_complex, constant_phasor, dot, unit
from pumjax._core.arrays import xp
from pumjax._core.programs import program
from pumjax._core.shapes import Array

_REMEMBERED = 100  # Constraints, of which a survey is kept.


class Constraint(abc.ABC):
    """What is known of each pixel of the object, as a set of allowed values, such as `NonNegative`.

    For one of your own, subclass this and give it `project`, which acts in the caller's units. Instances are hashable,
    and static under ``jit``.
    """

    @abc.abstractmethod
    def project(self, z: Array) -> Array:
        """Return the allowed value nearest to each entry of the complex array ``z``."""

    def nearest(self, z: Array) -> Array:
        """Return `project` of any array. On the host that is compiled, since it may be written for JAX alone."""
        return _compiled_projection(self, z)

    @property
    def rays(self) -> tuple[complex, ...]:
        """The directions of a few half-lines that hold the set, if any do. The joint projection tries each."""
        return _survey(self)[0]

    @property
    def is_cone(self) -> bool:
        """Whether the set stays the same when it is scaled by a positive number."""
        return _survey(self)[1]

    @property
    def axis(self) -> complex:
        """A direction that all allowed values lean towards, or 0. Random starts lean the same way."""
        return self.rays[0] if len(self.rays) == 1 else 0

    @property
    def arc(self) -> float | None:
        """The share of the phase circle that the set fills, if it is a wedge around its `axis`."""
        return None

    @property
    def fixes_modulus(self) -> bool:
        """Whether all allowed values have modulus 1, so that the object cannot be rescaled."""
        return False

    @property
    def relaxed(self) -> "Constraint":
        """The set that solvers search in. If it is another one, the masks take the modulus of what they find."""
        return self

    @property
    def unknowns(self) -> int:
        """The real numbers to be found in each pixel."""
        return 1 if self.rays or self.relaxed.fixes_modulus else 2

    @property
    def excludes_twin(self) -> bool:
        """Whether the twin image behind a random mask falls outside the set."""
        return bool(self.rays) or (self.arc is not None and self.arc < 1)


_compiled_projection = program(lambda constraint, z: constraint.project(z), static=1)


@functools.lru_cache(_REMEMBERED)
def _survey(constraint: Constraint) -> tuple[tuple[complex, ...], bool]:
    """Project numbers of all sizes and phases, and return the real half-lines that hold them, and `is_cone`."""
    z = np.outer(10 ** np.arange(-12.0, 13, 2), np.exp(1j * np.arange(7))).astype(np.complex64)
    with jax.ensure_compile_time_eval():
        found = np.asarray(jax.jit(constraint.project)(z))
    checks.shaped(f"What {type(constraint).__name__}.project returns", found, z.shape)
    rays = () if np.imag(found).any() else tuple(ray for ray in (1, -1) if (ray * found.real > 0).any())
    return rays, bool(np.allclose(found / abs(z), found[0] / abs(z[0]), atol=1e-4))


class _Known(Constraint):
    """One of ours, which needs no survey, and works in NumPy too."""

    def nearest(self, z: Array) -> Array:
        return self.project(z)

    @property
    def rays(self) -> tuple[complex, ...]:
        return ()

    @property
    def is_cone(self) -> bool:
        return not self.fixes_modulus


@dataclass(frozen=True)
class Unconstrained(_Known):
    """Any complex value."""

    def project(self, z: Array) -> Array:
        return z


@dataclass(frozen=True)
class Real(_Known):
    """Real values of either sign."""

    def project(self, z: Array) -> Array:
        return as_complex(z.real, xp.zeros_like(z.real))

    @property
    def rays(self) -> tuple[complex, ...]:
        return (1, -1)


@dataclass(frozen=True)
class NonNegative(_Known):
    """Real values from zero up."""

    def project(self, z: Array) -> Array:
        return as_complex(xp.maximum(z.real, 0), xp.zeros_like(z.real))

    @property
    def rays(self) -> tuple[complex, ...]:
        return (1,)


@dataclass(frozen=True)
class Sector(_Known):
    """Values whose phase runs anticlockwise from ``lo`` to ``hi``, in radians.

    ``hi < lo`` wraps through ±π, and the sector may be wider than π.
    """

    lo: float
    hi: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "lo", float(self.lo))
        object.__setattr__(self, "hi", float(self.hi))
        if not abs(self.hi - self.lo) <= math.tau + 1e-6:
            raise ValueError(
                f"Sector: lo={self.lo} and hi={self.hi} are not finite or lie more than 2π apart. "
                "Give them in radians, or use Unconstrained()."
            )

    @property
    def width(self) -> float:
        """The opening angle, from 0 to 2π."""
        return min(self.hi - self.lo, math.tau) if self.hi >= self.lo else (self.hi - self.lo) % math.tau

    @property
    def arc(self) -> float:
        return self.width / math.tau

    @property
    def axis(self) -> complex:
        return constant_phasor(self.lo + self.width / 2)

    @property
    def rays(self) -> tuple[complex, ...]:
        return (self.axis,) if self.width == 0 else ()

    def project(self, z: Array) -> Array:
        # Real arithmetic only, since XLA does not vectorise a product or a choice of complex numbers.
        across = dot(z, 1j * self.axis)
        folded, edge = as_complex(dot(z, self.axis), xp.abs(across)), constant_phasor(self.width / 2)
        length, beyond = xp.maximum(dot(folded, edge), 0), dot(folded, 1j * edge)
        # The edge's line also holds the opposite ray, which lies inside a wide sector and outside a narrow one.
        inside = beyond <= 0 if self.width > math.pi else beyond < 0
        low, high = constant_phasor(self.lo), constant_phasor(self.hi)
        return as_complex(
            xp.where(inside, z.real, length * xp.where(across < 0, low.real, high.real)),
            xp.where(inside, z.imag, length * xp.where(across < 0, low.imag, high.imag)),
        )


@dataclass(frozen=True)
class PhaseOnly(_Known):
    """Values of modulus 1.

    With ``known_modulus=False`` the mask's modulus is unknown too. As in the paper, the solver then recovers
    the product of the object and that modulus, and returns its phase as the object and its modulus in the mask.
    """

    known_modulus: bool = True

    def project(self, z: Array) -> Array:
        return unit(z)

    @property
    def fixes_modulus(self) -> bool:
        return True

    @property
    def relaxed(self) -> Constraint:
        return self if self.known_modulus else Unconstrained()


def check_constraint(value: object) -> None:
    """Require a constraint."""
    checks.instance("constraint", value, Constraint, "NonNegative()")
    if not isinstance(value, Hashable):
        raise ValueError(f"{type(value).__name__} cannot be hashed. Decorate it with dataclass(frozen=True).")
