"""A source's spectrum, as a few lines whose intensities add.

The lines are the nodes of the Gauss rule for that spectrum. So L of them give exactly any intensity that is a
polynomial of degree 2L − 1 in the wavelength.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pumjax._core import checks
from pumjax._core.arithmetic import einsum, norm, ratio, root
from pumjax._core.arrays import AnyArray, concrete, xp
from pumjax._core.matrices import eigh
from pumjax._core.shapes import Array, Scalar
from pumjax._core.units import write_length

MOST_LINES = 15  # Each costs as much as a coherent model. A spectrum that needs more leaves little speckle to fit.
_WIDTH_PER_SIGMA = math.sqrt(8 * math.log(2))  # A Gaussian's full width at half maximum.
_MOST_WIDTH = 0.35  # Of the wavelength. The outer lines of a wider Gaussian would have no positive wavelength.
_FRINGE_ERROR = 0.02  # Of the contrast of the finest fringes, which hold little of the light.
_HALVING_SWING = 2.5  # Radians, of the finest fringes. In simulation that doubles the object's error.
_HEADROOM = 1.3  # The lines also serve a spectrum this many times wider, which a calibration may find.


class Lines(NamedTuple):
    """A few wavelengths that stand for a spectrum."""

    wavelengths: Float[Array, " line"]
    """Over the optics' own."""
    shares: Float[Array, " line"]
    """Of the light. They sum to 1."""


def checked_bandwidth(bandwidth: Any, wavelength: AnyArray, dtype: np.dtype) -> AnyArray:
    """Return a caller's width, or table of wavelengths and weights, as an array."""
    values = checks.array("bandwidth", bandwidth)
    checks.between("bandwidth", values, 0, np.inf, "Give no negative width, wavelength or weight.")
    if values.ndim and (values.ndim != 2 or values.shape[1] != 2):
        raise ValueError(
            f"bandwidth has shape {values.shape}. Give one width, or a table with rows of wavelength and weight."
        )
    if not concrete(values, wavelength):
        return values.astype(dtype)
    if not values.ndim:
        if values > _MOST_WIDTH * wavelength:
            raise ValueError(
                f"bandwidth is {write_length(values)}, over {_MOST_WIDTH:.0%} of the wavelength of "
                f"{write_length(wavelength)}. It is a length in metres, such as 20e-9. Give a wider one as a table."
            )
        return values.astype(dtype)
    if not len(lit := values[values[:, 1] > 0]):
        raise ValueError("The spectrum in bandwidth has no light. Its second column holds the weights.")
    if not wavelength / 2 < (mean := np.average(lit[:, 0], weights=lit[:, 1])) < 2 * wavelength or not lit.all():
        raise ValueError(
            f"The spectrum in bandwidth lies around {write_length(mean)}, but the wavelength is "
            f"{write_length(wavelength)}. Its first column holds positive wavelengths, in metres."
        )
    return (lit / [[1, lit[:, 1].max()]]).astype(dtype)


def relative_sigma(bandwidth: AnyArray, wavelength: AnyArray) -> AnyArray:
    """Return the spectrum's standard deviation over the wavelength."""
    if not bandwidth.ndim:
        return bandwidth / wavelength / _WIDTH_PER_SIGMA
    places, shares = bandwidth[:, 0] / wavelength, bandwidth[:, 1] / bandwidth[:, 1].sum()
    return (shares * (places - (shares * places).sum()) ** 2).sum() ** 0.5


def full_width(bandwidth: AnyArray, wavelength: AnyArray) -> AnyArray:
    """Return the full width at half maximum of the Gaussian with this spectrum's variance."""
    return relative_sigma(bandwidth, wavelength) * wavelength * _WIDTH_PER_SIGMA


def widened(bandwidth: Array, factor: Scalar) -> Array:
    """Return the spectrum with its width multiplied."""
    if not bandwidth.ndim:
        return bandwidth * factor
    mean = xp.average(bandwidth[:, 0], weights=bandwidth[:, 1])
    return xp.stack([mean + factor * (bandwidth[:, 0] - mean), bandwidth[:, 1]], 1)


def _swing(bandwidth: AnyArray, wavelength: AnyArray, path_difference: AnyArray) -> AnyArray:
    """Return the standard deviation over the spectrum of the phase between rays whose paths differ by so many waves."""
    return math.tau * path_difference * relative_sigma(bandwidth, wavelength)


def contrast_left(bandwidth: AnyArray, wavelength: AnyArray, path_difference: AnyArray) -> AnyArray:
    """Return about the share of the speckle's contrast that a spectrum leaves."""
    return 1 / (1 + (_swing(bandwidth, wavelength, path_difference) / _HALVING_SWING) ** 2)


def lines_needed(bandwidth: np.ndarray, wavelength: np.ndarray, path_difference: AnyArray) -> int:
    """Return how many lines serve up to this path difference. It may exceed `MOST_LINES`."""
    swings = np.linspace(0, _HEADROOM * float(_swing(bandwidth, wavelength, path_difference)), 100)

    def error(count: int) -> float:
        """Return the largest error of a fringe's contrast, under a Gaussian spectrum."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        contrast = np.average(np.cos(np.outer(swings, nodes)), axis=1, weights=weights)
        return np.abs(contrast - np.exp(-(swings**2) / 2)).max()

    count = next((count for count in range(2, MOST_LINES + 1) if error(count) < _FRINGE_ERROR), MOST_LINES + 1)
    return min(count, len(np.unique(bandwidth[:, 0]))) if bandwidth.ndim else count


def lines_of(bandwidth: Array, wavelength: Scalar, count: int) -> Lines:
    """Return so many lines for a checked bandwidth."""
    if not bandwidth.ndim:
        nodes, weights = (x.astype(bandwidth.dtype) for x in np.polynomial.hermite_e.hermegauss(count))
        return Lines(1 + relative_sigma(bandwidth, wavelength) * nodes, xp.asarray(weights / weights.sum()))
    offsets, shares = bandwidth[:, 0] / wavelength - 1, bandwidth[:, 1] / bandwidth[:, 1].sum()
    if len(offsets) > count:
        offsets, shares = _gauss_rule(offsets, shares, count)
    return Lines(1 + offsets, shares)


def _gauss_rule(places: Array, shares: Array, count: int) -> tuple[Array, Array]:
    """Return the nodes and weights for a table, from its orthonormal polynomials (Golub and Welsch, 1969)."""
    basis = root(shares)[None]
    for _ in range(count - 1):
        following = places * basis[-1]
        for _ in range(2):  # Once leaves too much rounding.
            following = following - einsum("ak,al,l->k", basis, basis, following)
        basis = xp.concatenate([basis, ratio(following, norm(following))[None]])
    nodes, vectors = eigh(einsum("ak,k,bk->ab", basis, places, basis))
    return nodes, vectors[0] ** 2
