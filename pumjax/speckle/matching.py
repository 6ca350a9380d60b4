"""Shifts of whole pixels, from the correlation of blocks. They bring the fit within a grain of the speckle."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from pumjax._core.arithmetic import mean_where, root
from pumjax._core.arrays import on_host, xp
from pumjax._core.shapes import Array, Shape
from pumjax.model.laws.smoothness import windows
from pumjax.speckle.rays import Contrasts

_SIGNIFICANCE = 1.5  # A peak counts if it stands so much higher than chance would put the highest of its block.
_MOST_BLOCKS = 2**12  # Blocks overlap by half only while they are fewer than this.
_DRIFT_SIDE = 256  # The middle of a frame, which gives the drift of its diffuser.


def _blocks(x: Array, corners: Sequence[np.ndarray], sides: Shape) -> Float[Array, "pair row column y x"]:
    rows, columns = (at[:, None] + np.arange(side) for at, side in zip(corners, sides, strict=True))
    return xp.swapaxes(xp.take(xp.take(x, rows, axis=1), columns, axis=3), 2, 3)


def _cross_spectra(contrasts: Contrasts, corners: Sequence[np.ndarray], sides: Shape) -> Array:
    frames, empties, used = on_host(contrasts[:3])
    limit = 3 * root(mean_where(empties**2, used))  # An edge of the sample must not outshine the speckle.
    frames, empties = (
        xp.fft.rfft2(_blocks(xp.clip(x, -limit, limit) * used, corners, sides)) for x in (frames, empties)
    )
    return frames * empties.conj()


def _peaks(spectra: Array, sides: Shape) -> Float[Array, "2 ..."]:
    """Return the shift of each block, and 0 where none stands out."""
    near = [np.r_[: side // 3 + 1, -(side // 3) : 0] for side in sides]
    correlation = xp.fft.irfft2(spectra, sides)
    chance = root(2 * np.log(len(near[0]) * len(near[1])) * (correlation**2).mean(axis=(-2, -1)) / 2)
    correlation = xp.take(xp.take(correlation, near[0], axis=-2), near[1], axis=-1).reshape(*spectra.shape[:-2], -1)
    peak, clear = correlation.argmax(axis=-1), correlation.max(axis=-1) > _SIGNIFICANCE * chance
    found = xp.take(near[0], peak // len(near[1])), xp.take(near[1], peak % len(near[1]))
    return xp.stack([xp.where(clear, x, 0) for x in found]).astype(correlation.dtype)


def drifts_of(contrasts: Contrasts) -> Float[Array, "pair 2"]:
    """Return the commonest shift in each pair."""
    shape = contrasts.used.shape[1:]
    sides = tuple(min(side, _DRIFT_SIDE) for side in shape)
    corners = [np.array([(whole - side) // 2]) for whole, side in zip(shape, sides, strict=True)]
    return _peaks(_cross_spectra(contrasts, corners, sides), sides)[:, :, 0, 0].T


def shifts_of(contrasts: Contrasts, side: int) -> tuple[Float[Array, "2 row column"], list[np.ndarray]]:
    """Return the shift that is left in blocks of this side, and the places of their middles."""
    shape = contrasts.used.shape[1:]
    sides = tuple(min(side, whole) for whole in shape)
    overlap = 2 if 4 * math.prod(shape) < _MOST_BLOCKS * side**2 else 1
    corners = [
        np.linspace(0, whole - side, -(-(whole - side) * overlap // side) + 1).astype(int)
        for whole, side in zip(shape, sides, strict=True)
    ]
    shifts = _peaks(_cross_spectra(contrasts, corners, sides).sum(axis=0), sides)
    around = xp.pad(shifts, [(0, 0), (1, 1), (1, 1)], mode="edge")
    shifts = xp.median(xp.stack([view for rows in windows(around, 1, 3) for view in windows(rows, 2, 3)]), axis=0)
    return shifts, [at + (side - 1) / 2 for at, side in zip(corners, sides, strict=True)]
