"""From a result to what a user measures: phase, optical path and height. These run on the host, in NumPy."""

import math
from typing import Any

import numpy as np

from pumjax._core import checks
from pumjax.evidence.result import Result
from pumjax.model.optics.interface import Optics

DARK = 0.01  # Phases mean nothing where the modulus is below this share of its peak.


def seen_part(result: Result, values: Any = None) -> np.ndarray:
    """Return the object, or other values on its grid, in the smallest window that holds its ``lit`` pixels.

    The other pixels hold 0.
    """
    if np.ndim(result.residual):
        raise ValueError("This result is a batch. Pick one: jax.tree.map(lambda x: x[i], result).")
    values = np.asarray(result.object if values is None else values)
    if result.lit is None:
        return values
    lit = np.asarray(result.lit)
    flat = lit.reshape(-1, *lit.shape[-2:]).any(axis=0)
    window: Any = (..., *(slice(index.min(), index.max() + 1) for index in np.nonzero(flat)))
    return np.where(lit[window], values[window], 0)


def unwrapped_phase(result: Result, *, level: bool = True) -> np.ndarray:
    """Return the object's phase in radians, without jumps of 2π and with a mean of zero.

    It is cropped to the result's ``lit`` pixels, and is 0 where the object is dark. A series gives one map for each
    frame.

    Args:
        result: Of `solve` or `calibrate`, or from `io.load_result`.
        level: Also take out the plane that fits best, such as a tilt of the sample.
    """
    f = seen_part(result)
    if result.frame_residuals is None:
        return unwrapped(f, level)
    return np.stack([unwrapped(one, level) for one in f])


def unwrapped(f: np.ndarray, level: bool) -> np.ndarray:
    """Return `unwrapped_phase` for one object."""
    from skimage.restoration import unwrap_phase  # Slow to import.

    checks.finite("the object", f)
    size = np.abs(f)
    bright = size > DARK * size.max()
    if not bright.any():
        return np.zeros_like(size)
    phase = np.ma.filled(unwrap_phase(np.ma.array(np.angle(f), mask=~bright)), 0)[bright]
    terms = np.column_stack([np.ones(len(phase)), *np.nonzero(bright)][: 1 + level * f.ndim])
    weight = size[bright] / size.max()
    result = np.zeros_like(size)
    result[bright] = phase - terms @ np.linalg.lstsq(terms * weight[:, None], phase * weight)[0]
    return result


def optical_path(result: Result, *, wavelength: Any = None, level: bool = True) -> np.ndarray:
    """Return the `unwrapped_phase` as a length in metres: how much longer the light's way is than the mean one.

    The ``wavelength`` is by default that of the result's optics.
    """
    return unwrapped_phase(result, level=level) * path_per_radian(result.optics, wavelength)


def height(result: Result, index: Any, *, medium: Any = 1.0, wavelength: Any = None, level: bool = True) -> np.ndarray:
    """Return in metres the thickness of a clear sample of this refractive ``index``, in a ``medium`` such as air.

    It is the `optical_path` over ``index − medium``, so its mean is zero.
    """
    return optical_path(result, wavelength=wavelength, level=level) / index_step(index, medium)


def path_per_radian(optics: Optics | None, wavelength: Any = None) -> float:
    """Return the optical path of one radian."""
    wavelength = getattr(optics, "wavelength", None) if wavelength is None else wavelength
    if wavelength is None:
        raise ValueError("A plain FFT has no wavelength, so the phase is no length. State the optics, or a wavelength.")
    checks.between("wavelength", wavelength, 1e-13, 0.05, "Lengths are in metres.")
    return float(wavelength) / math.tau


def index_step(index: Any, medium: Any) -> float:
    """Check two refractive indices, and return their difference."""
    for name, value in (("index", index), ("medium", medium)):
        checks.between(name, value, 0, 10, "It is a refractive index, such as 1.46.")
    if index == medium:
        raise ValueError(f"The sample's index is that of its medium, {medium}, so the phase shows no height.")
    return float(index) - float(medium)
