"""From the equations of the speckle's shift to the phase.

The normal operator is almost a Laplacian, so cosines precondition it. A penalty on the curvature smooths the phase, and
leaves a ramp free.
"""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from pumjax._core.arithmetic import angle, inner, ratio
from pumjax._core.arrays import in_jax, on_host, xp
from pumjax._core.control import repeat_while
from pumjax._core.shapes import Array, Flag, Scalar, Shape
from pumjax.speckle.filters import kept, padded
from pumjax.speckle.rays import Equations

Plane = Float[Array, "*draw y x"]


def cosine_filtered(x: Plane, factor: Float[Array, "y x"]) -> Plane:
    """Multiply each cosine of an array by a factor. SciPy's transform is several times faster than XLA's."""
    fft = importlib.import_module("jax.scipy.fft" if in_jax(x, factor) else "scipy.fft")
    cosines = fft.dctn(x, axes=(-2, -1))
    return fft.idctn(cosines * xp.broadcast_to(factor, x.shape), axes=(-2, -1))


def slope_spectrum(shape: Shape, real: np.dtype, central: bool = False) -> Float[np.ndarray, "y x"]:
    """Return what the squared slope is to each cosine, by differences of neighbours or by ``central`` ones."""
    angles = (np.pi * np.arange(side, dtype=real) / side for side in shape)
    return np.add.outer(*(np.sin(x) ** 2 if central else 2 - 2 * np.cos(x) for x in angles))


def _from_differences(x: Plane, axis: int) -> Plane:
    """The transpose of ``diff``."""
    return padded(x, axis, 1, 0) - padded(x, axis, 0, 1)


def integrated(down: Plane, across: Plane) -> Plane:
    """Return the array whose differences of neighbours come nearest to these."""
    divergence = _from_differences(down, -2) + _from_differences(across, -1)
    spectrum = slope_spectrum(divergence.shape[-2:], divergence.dtype)
    return cosine_filtered(divergence, ratio(np.ones_like(spectrum), spectrum))


def phase_of(f: Array) -> Plane:
    """Return the phase that has the slopes of a complex array."""
    return integrated(angle(f[..., 1:, :] * f[..., :-1, :].conj()), angle(f[..., 1:] * f[..., :-1].conj()))


def bends(x: Plane) -> tuple[Plane, Plane, Plane]:
    """Return the second differences: along both axes, and mixed."""
    return xp.diff(x, 2, axis=-2), xp.diff(x, 2, axis=-1), xp.diff(xp.diff(x, axis=-2), axis=-1)


def _bending_force(x: Plane) -> Plane:
    """Return half the gradient of the sum of the squared `bends`."""
    down, across, mixed = kept(bends(x))
    rows, columns = _from_differences(down, -2) + 2 * _from_differences(mixed, -1), _from_differences(across, -1)
    rows, columns = kept((rows, columns))
    return _from_differences(rows, -2) + _from_differences(columns, -1)


def force_on(down: Plane, across: Plane) -> Plane:
    """Return what forces on the central slopes do to the phase. The outermost pixels have no such slope."""
    down, across = kept((down[..., 1:-1, :], across[..., 1:-1]))
    return (padded(down, -2, 2, 0) - padded(down, -2, 0, 2) + padded(across, -1, 2, 0) - padded(across, -1, 0, 2)) / 2


def normal_product(change: Plane, equations: Equations, misfit: Scalar, penalty: Scalar) -> Plane:
    """Apply the curvatures of the misfit and the penalty, with these weights, to a change of the phase."""
    down, across = (change[..., 2:, :] - change[..., :-2, :]) / 2, (change[..., 2:] - change[..., :-2]) / 2
    down, across = padded(down, -2, 1, 1), padded(across, -1, 1, 1)
    yy, yx, xx = (xp.broadcast_to(x, down.shape) for x in equations[:3])
    return misfit * force_on(yy * down + yx * across, yx * down + xx * across) + penalty * _bending_force(change)


def stiffness_of(equations: Equations) -> Scalar:
    """Return the mean weight of one slope."""
    return (on_host(equations.yy).mean() + on_host(equations.xx).mean()) / 2


def preconditioner(shape: Shape, stiffness: Scalar, weight: Scalar) -> Float[Array, "y x"]:
    """Return the inverse of the normal operator for each cosine, if the weights were even."""
    real = stiffness.dtype
    spectrum = stiffness * slope_spectrum(shape, real, central=True) + weight * slope_spectrum(shape, real) ** 2
    return ratio(xp.ones_like(spectrum), spectrum)


def newton_step(
    product: Callable[..., Plane], phase: Plane, equations: Equations, smoothing: Scalar, steps: tuple[int, float]
) -> Plane:
    """Return the change of a phase that solves the equations, by conjugate gradients.

    ``product`` is `normal_product` or its program, and ``steps`` has their most steps and their tolerance.
    """
    stiffness, (most_steps, tolerance) = stiffness_of(equations), steps
    weight, one = smoothing * stiffness, stiffness.dtype.type(1)
    inverse, zero = preconditioner(phase.shape[-2:], stiffness, weight), xp.zeros_like(phase)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        change, left, direction, power, first, count = state
        eased = cosine_filtered(left, inverse)
        following = inner(left, eased)
        direction = eased + ratio(following, power) * direction
        effect = product(direction, equations, one, weight)
        length = ratio(following, inner(direction, effect))
        first = xp.maximum(first, following)
        return change + length * direction, left - length * effect, direction, following, first, count + 1

    def going(state: tuple[Any, ...]) -> Flag:
        return (state[5] < most_steps) & (state[3] >= tolerance**2 * state[4])

    force = force_on(*on_host(equations[3:])) - product(phase, equations, 0 * one, weight)
    return repeat_while(going, step, (zero, force, zero, 0 * one, 0 * one, np.int32(0)))[0]
