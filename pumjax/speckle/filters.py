"""Filters on the last two axes of frames. XLA computes a filter's input anew for each tap, unless it is `kept`."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from pumjax._core.arrays import Tree, in_jax, xp
from pumjax._core.shapes import Array, Shape
from pumjax.model.laws.smoothness import windows
from pumjax.model.optics.physical import centred

_SPLINE_POLE = 3**0.5 - 2
_SPLINE_TAPS = 4  # On each side. They give a cubic spline's coefficients to 0.2%.


def kept(x: Tree) -> Tree:
    """Make XLA store arrays."""
    return lax.optimization_barrier(x) if in_jax(x) else x


def padded(x: Array, axis: int, before: int, after: int) -> Array:
    """Pad one axis with zeros."""
    return xp.pad(x, [(before, after) if index == axis % x.ndim else (0, 0) for index in range(x.ndim)])


def convolved(x: Array, taps: Sequence[float], axis: int) -> Array:
    """Return the sum of each pixel's neighbours along an axis, times these taps. Beyond the edge lie zeros."""
    views = windows(kept(padded(x, axis, len(taps) // 2, len(taps) // 2)), axis, len(taps))
    return functools.reduce(xp.add, (tap * view for tap, view in zip(taps, views, strict=True) if tap))


def window_sum(x: Array, radius: int) -> Array:
    """Return the sum over a square around each pixel."""
    for sides in ((2 * radius + 1, 1), (1, 2 * radius + 1)):
        if in_jax(x):
            x = lax.reduce_window(x, 0.0, lax.add, (1,) * (x.ndim - 2) + sides, (1,) * x.ndim, "SAME")
        else:
            x = convolved(x, [1] * max(sides), -2 if sides[1] == 1 else -1)
    return x


def window_mean(x: Array, radius: int) -> Array:
    """Return the mean over the part of that square which lies in the frame."""
    rows, columns = (1 / convolved(np.ones(side, x.dtype), [1] * (2 * radius + 1), 0) for side in x.shape[-2:])
    return window_sum(x, radius) * xp.broadcast_to(rows[:, None], x.shape) * xp.broadcast_to(columns, x.shape)


def block_sums(x: Array, side: int) -> Array:
    """Return the sums over squares of this side. The last ones may be cut."""
    x = padded(padded(x, -2, 0, -x.shape[-2] % side), -1, 0, -x.shape[-1] % side)
    rows = x.reshape(*x.shape[:-2], -1, side, x.shape[-1]).sum(axis=-2)
    return rows.reshape(*rows.shape[:-1], -1, side).sum(axis=-1)


def derivatives(x: Array) -> tuple[Array, Array]:
    """Return the slopes along both axes, to fourth order. Within two pixels of the edge they mean nothing."""
    taps = 1 / 12, -8 / 12, 0, 8 / 12, -1 / 12
    return convolved(x, taps, -2), convolved(x, taps, -1)


def slope(x: Array, axis: int) -> Array:
    """Return the central differences along an axis. The outermost pixels have those of their neighbours."""
    before, _, after = windows(x, axis, 3)
    return xp.take((after - before) / 2, np.arange(-1, x.shape[axis] - 1), axis, mode="clip")


def spline_of(x: Array) -> Array:
    """Return the coefficients of the cubic spline through the pixels, for values that scatter around 0."""
    taps = _SPLINE_POLE ** np.abs(np.arange(-_SPLINE_TAPS, _SPLINE_TAPS + 1))
    taps = (taps / taps.sum()).tolist()
    return convolved(convolved(x, taps, -2), taps, -1)


def nearest(x: Array, rows: Array, columns: Array) -> Array:
    """Return one frame's pixels that are nearest to these places."""
    y, across = (
        jnp.clip(jnp.round(at).astype(jnp.int32), 0, side - 1)
        for at, side in zip((rows, columns), x.shape, strict=True)
    )
    return x.ravel().take(y * x.shape[1] + across, mode="clip")


def sampled(spline: Array, seen: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Return one frame's spline at these places, and whether the nearest pixel was measured and has its neighbours."""

    def neighbours(places: Array, side: int) -> list[tuple[Array, Array]]:
        low = jnp.floor(places)
        t, index = places - low, low.astype(jnp.int32)
        weights = (1 - t) ** 3, 4 - 3 * t * t * (2 - t), 1 + 3 * t * (1 + t * (1 - t)), t**3
        return [(jnp.clip(index + offset, 0, side - 1), weight / 6) for offset, weight in enumerate(weights, -1)]

    (height, width), flat = spline.shape, spline.ravel()
    across = neighbours(columns, width)
    lines = (a * sum(b * flat.take(y * width + x, mode="clip") for x, b in across) for y, a in neighbours(rows, height))
    inside = (rows >= 1) & (rows <= height - 2) & (columns >= 1) & (columns <= width - 2)
    return sum(lines), inside & nearest(seen, rows, columns)


def moved(x: Array, shift: Array, keeps_slope: bool = False) -> Array:
    """Move a map by a fraction of a pixel or more. Beyond its edge it goes on flat, or at its slope."""
    for axis, (side, by) in enumerate(zip(x.shape, shift, strict=True)):
        places = np.arange(side, dtype=shift.dtype) - by
        low = xp.clip(xp.floor(places), 0, side - 2)
        part = xp.expand_dims(places - low if keeps_slope else xp.clip(places - low, 0, 1), 1 - axis)
        first, second = (xp.take(x, low.astype(np.int32) + offset, axis) for offset in (0, 1))
        x = first + part * (second - first)
    return x


def less_plane(x: Array) -> Array:
    """Return an array less the plane that fits it best."""
    plane = x.mean(axis=(-2, -1), keepdims=True)
    for axis in (-2, -1):
        profile = x.mean(axis=-3 - axis, keepdims=True)
        places = centred(x.shape[axis], x.dtype).reshape((1,) * (x.ndim - 2) + profile.shape[-2:])
        plane = plane + places * (profile * places).sum(axis=axis, keepdims=True) / (places**2).sum()
    return x - plane


def spread_out(values: Array, places: Sequence[np.ndarray], shape: Shape) -> Array:
    """Interpolate values that stand at some rows and columns to all pixels. The outermost go on to the edge."""
    for axis, at, side in zip((-1, -2), places[::-1], shape[::-1], strict=True):
        index = np.interp(np.arange(side), at, np.arange(len(at)))
        first, second = (xp.take(values, index.astype(int) + offset, axis, mode="clip") for offset in (0, 1))
        part = (index % 1).astype(values.dtype).reshape([-1 if one == axis else 1 for one in range(-values.ndim, 0)])
        values = first + part * (second - first)
    return values
