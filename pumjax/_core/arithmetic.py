"""Complex arithmetic that is cheap and has finite gradients at zero.

``abs``, ``angle`` and ``exp`` cost more than the FFT, and their gradients at zero are NaN. Everything
here works from squares instead, so callers keep values near 1 or use `peak` to bring them there.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from pumjax._core.arrays import Tree, in_jax, stop_gradient, xp
from pumjax._core.shapes import Array

_FEW_USES = 4  # Of each entry of a product. With fewer, NumPy takes longer to plan it than to compute it.
_KEPT_PLANS = 1000
_BLAS_TERMS = 2**16  # BLAS adds them in a few long runs, which beyond this loses more digits than a descent can spare.
_WRAP = 1e-5  # A phase this little below zero is a rounded zero, and not a full turn.


def as_complex(real: Array, imaginary: Array) -> Array:
    """Return ``real + i·imaginary``."""
    if in_jax(real, imaginary):
        return lax.complex(real, imaginary)
    z: Any = np.empty(np.broadcast_shapes(real.shape, imaginary.shape), np.result_type(real, 1j))
    z.real, z.imag = real, imaginary
    return z


def rsqrt(x: Array) -> Array:
    """Return ``1/sqrt(x)``."""
    return lax.rsqrt(x) if in_jax(x) else 1 / np.sqrt(x)


def abs2(z: Array) -> Array:
    """Return ``|z|²``."""
    return z.real**2 + z.imag**2 if xp.iscomplexobj(z) else z**2


def scale(z: Array, factor: ArrayLike) -> Array:
    """Multiply a complex array by a real one, without promoting the real one."""
    if in_jax(z, factor):
        return lax.complex(z.real * factor, z.imag * factor)
    return np.multiply(z, factor, dtype=np.result_type(z, 1j))


def dot(z: Array, w: Array | complex) -> Array:
    """Return ``Re(z·conj(w))``."""
    return z.real * w.real + z.imag * w.imag


def least_square(like: Array) -> float:
    """Return the squared modulus below which a derivative would overflow."""
    return float(np.finfo(like.dtype).tiny) ** 0.62


def negligible(square: Array) -> Array:
    """Mark the squared moduli that count as zero."""
    return square <= least_square(square)


def inverse_root(square: Array) -> Array:
    """Return ``1/sqrt(square)``, and 0 where it is negligible. NaN stays NaN."""
    zero = negligible(square)
    return xp.where(zero, 0, rsqrt(xp.where(zero, 1, square)))


def root(square: Array) -> Array:
    """Return ``sqrt(square)``, with a zero gradient at zero. NaN stays NaN."""
    return _root(square) if in_jax(square) else np.sqrt(np.maximum(square, 0))


@jax.custom_jvp
def _root(square: Array) -> Array:
    return jnp.sqrt(jnp.maximum(square, 0))


@_root.defjvp
def _change_of_root(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """A linear model stores one factor for this. JAX's own rules would have it store five arrays."""
    value = _root(*primals)
    return value, tangents[0] * ratio(jnp.full_like(value, 0.5), value)


def modulus(z: Array) -> Array:
    """Return ``|z|``."""
    return root(abs2(z))


def unit(z: Array) -> Array:
    """Return ``z/|z|``, and 1 at zero, where the paper takes the phase to be 0."""
    square = abs2(z)
    inverse = inverse_root(square)
    return as_complex(xp.where(negligible(square), 1, z.real * inverse), z.imag * inverse)


def norm(z: Array) -> Array:
    """Return the Euclidean norm of all entries."""
    return root(xp.sum(abs2(z)))


def ratio(top: Array, bottom: Array) -> Array:
    """Return ``top/bottom``, and 0 where ``bottom`` is 0."""
    zero = bottom == 0
    return xp.where(zero, 0, top / xp.where(zero, 1, bottom))


def mean_where(x: Array, used: Array) -> Array:
    """Return the mean of the marked entries. NumPy's own is ten times slower."""
    if in_jax(x, used):
        return jnp.mean(x, where=used)
    return np.where(used, x, 0).sum() / x.dtype.type(np.count_nonzero(used))


def peak(z: Array) -> Array:
    """Return a power of two near the largest entry. Dividing by it is exact and keeps squares in range."""
    largest = stop_gradient(xp.maximum(xp.max(xp.abs(z.real)), xp.max(xp.abs(z.imag))))
    return xp.ldexp(xp.ones_like(largest), xp.frexp(largest)[1])


def aligned_distance(z: Array, reference: Array) -> Array:
    """Return ``min_α ‖reference − e^{iα}·z‖ / ‖reference‖``."""
    return norm(reference - unit(xp.sum(z.conj() * reference)) * z) / norm(reference)


def phasor(angle: Array) -> Array:
    """Return ``exp(i·angle)``."""
    return as_complex(xp.cos(angle), xp.sin(angle))


def turns(count: Array) -> Array:
    """Return ``exp(2πi·count)``."""
    return phasor(2 * np.pi * (count - stop_gradient(xp.round(count))))


def constant_phasor(angle: float) -> complex:
    """Return ``exp(i·angle)`` as a plain number, which stays static under ``jit``."""
    return complex(math.cos(angle), math.sin(angle))


def within(direction: Array, edge: Array) -> Array:
    """Tell whether a unit number lies on the arc from ``conj(edge)`` through 1 to ``edge``.

    The sine of the gap to the edge decides. Comparing cosines would blur narrow arcs in float32.
    """
    side = edge.imag * direction.real - edge.real * xp.abs(direction.imag)
    return ((side >= 0) & (direction.real >= edge.real - 0.5)) | (edge.real <= -1)


def clip_phase(z: Array, edge: Array) -> Array:
    """Return the point nearest to ``z`` on the unit arc from ``conj(edge)`` through 1 to ``edge``."""
    direction = unit(z)
    inside = within(direction, edge)
    return as_complex(
        xp.where(inside, direction.real, edge.real),
        xp.where(inside, direction.imag, xp.where(direction.imag < 0, -edge.imag, edge.imag)),
    )


def angle(z: Array) -> Array:
    """Return the phase, with a finite gradient at zero."""
    return xp.arctan2(z.imag, xp.where(negligible(abs2(z)), 1, z.real))


def phase_in_one_turn(z: Array) -> Array:
    """Return the phase in [0, 2π), as an SLM shows it and as a plate is etched."""
    return (angle(z) + _WRAP) % (2 * np.pi) - _WRAP


def einsum(spec: str, *operands: ArrayLike) -> Array:
    """Return a product of arrays in full precision. By default a GPU would keep only ten bits of each factor."""
    if in_jax(*operands):
        return jnp.einsum(spec, *operands, precision=lax.Precision.HIGHEST)
    return np.einsum(spec, *operands, optimize=_needs_a_plan(spec, *map(np.shape, operands)))


@functools.lru_cache(_KEPT_PLANS)
def _needs_a_plan(spec: str, *shapes: tuple[int, ...]) -> bool:
    """A plain loop is quicker unless it would use each entry many times."""
    terms = spec.partition("->")[0].split(",")
    sides = {
        index: side for term, shape in zip(terms, shapes, strict=True) for index, side in zip(term, shape, strict=False)
    }
    return "..." in spec or math.prod(sides.values()) > _FEW_USES * max(map(math.prod, shapes))


def inner(a: Tree, b: Tree) -> Array:
    """Return the scalar product of two real pytrees."""
    first, *others = (
        xp.vdot(x, y) if not in_jax(x, y) and x.size < _BLAS_TERMS else (x * y).sum()
        for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    )
    return sum(others, first)
