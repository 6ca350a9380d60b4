"""Zernike polynomials, in Noll's order and with a root mean square of 1 on the unit disc."""

import math

import numpy as np
from jaxtyping import Float

from pumjax._core.arithmetic import angle, as_complex, einsum
from pumjax._core.arrays import xp
from pumjax._core.matrices import inverse
from pumjax._core.shapes import Array, Shape, Vector
from pumjax.model.couplings.tilts import Tilts

ORDER = 8  # Of the polynomials that describe a pupil.
_NEAR = 1.3  # In radii. Beyond it no frame reads the pupil, and polynomials grow without bound.
_RIDGE = 1e-7  # A pupil of few frequencies leaves the highest terms open.


def zernikes(down: Array, across: Array, order: int) -> Float[Array, "term ..."]:
    """Return all up to a radial order. Their angle runs from the columns' axis towards the rows'."""
    square, around, terms = down**2 + across**2, as_complex(across, down), list[Array]()
    for n in range(order + 1):
        for m in range(n % 2, n + 1, 2):
            radial, half = xp.zeros_like(square), (n - m) // 2
            for k in range(half + 1):
                radial = radial * square + (-1) ** k * math.comb(n - k, k) * math.comb(n - 2 * k, half - k)
            radial, turn = radial * math.sqrt((n + 1) * (2 if m else 1)), around**m
            pair = [radial * turn.real, radial * turn.imag]
            terms += pair[:1] if m == 0 else pair if len(terms) % 2 else pair[::-1]
    return xp.stack(terms)


def wavefront(tilts: Tilts, shape: Shape, terms: Vector) -> Float[Array, "y x"]:
    """Return the phase of these terms on the frames' frequencies, and 0 far outside the pupil."""
    down, across = tilts.in_pupil(shape)
    order, near = (math.isqrt(8 * len(terms) + 1) - 3) // 2, down**2 + across**2 < _NEAR**2
    return einsum("t,tyx->yx", terms, zernikes(down * near, across * near, order)) * near


def terms_of(tilts: Tilts, pupil: Array, order: int = ORDER) -> Vector:
    """Return the terms whose slopes are nearest to those of a pupil's phase, which may wrap. The first is 0."""
    terms, inside = zernikes(*tilts.in_pupil(pupil.shape), order)[1:], tilts.outline(pupil.shape) == 1
    rows, steps = [], []
    for axis in (0, 1):
        both = inside & xp.roll(inside, -1, axis)
        rows.append(xp.where(both[None], xp.roll(terms, -1, axis + 1) - terms, 0).reshape(len(terms), -1))
        steps.append(angle(xp.roll(pupil, -1, axis) * pupil.conj()).ravel())
    return xp.pad(least_squares(xp.concatenate(rows, axis=1), xp.concatenate(steps)), (1, 0))


def least_squares(rows: Float[Array, "term place"], values: Float[Array, " place"]) -> Vector:
    """Return the factors with which the rows come nearest to the values."""
    matrix = einsum("ap,bp->ab", rows, rows)
    ridge = _RIDGE * xp.trace(matrix) * np.eye(len(rows), dtype=rows.dtype)
    return einsum("ab,b->a", inverse(matrix + ridge), einsum("ap,p->a", rows, values))
