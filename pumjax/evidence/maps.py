"""From a result to what a user measures: phase, height, refraction and dark field. These run on the host, in NumPy.

A pixel with no answer is NaN. The maps cover the smallest window that holds the ``lit`` pixels, and those of a speckle
fit the frames' own pixels. A series gives one map for each frame.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pumjax._core import checks
from pumjax.evidence.result import Result
from pumjax.evidence.unwrapping import levelled, unwrapped
from pumjax.model.optics.interface import Optics

DARK = 0.01  # Phases mean nothing where the modulus is below this share of its peak.
_ON_THE_OBJECT = ("object", "lit", "error_map", "phase", "dark_field", "phase_error")


def objects_of(result: Result, frames: Any = None) -> Iterator[Result]:
    """Yield a result for each object of a series, or for those ``frames``, cut to the window of the maps."""
    if np.ndim(result.residual):
        raise ValueError("This result is a batch. Pick one: jax.tree.map(lambda x: x[i], result).")
    is_series, window = result.frame_residuals is not None, list[slice]()
    arrays = {name: np.asarray(x) for name in _ON_THE_OBJECT if (x := getattr(result, name)) is not None}
    if result.lit is not None and result.phase is None:
        lit = arrays["lit"].any(axis=0) if is_series else arrays["lit"]
        window = [slice(index.min(), index.max() + 1) for index in np.nonzero(lit)]
    for frame in (range(len(result.object)) if frames is None else frames) if is_series else [...]:
        own: dict[str, Any] = {name: x[frame, *window] for name, x in arrays.items()}
        yield dataclasses.replace(result, frame_residuals=None, **own)


def where_lit(one: Result, values: Any, otherwise: float = np.nan) -> np.ndarray:
    """Return a map of one of `objects_of`, with NaN in the pixels that are not ``lit``."""
    return values if one.lit is None else np.where(one.lit, values, otherwise)


def _each(result: Result, maps: list[np.ndarray]) -> np.ndarray:
    return maps[0] if result.frame_residuals is None else np.stack(maps)


def seen_part(result: Result) -> np.ndarray:
    """Return the object in the window of the maps. Pixels that are not ``lit`` hold 0."""
    return _each(result, [where_lit(one, one.object, 0) for one in objects_of(result)])


def unwrapped_phase(result: Result, *, background: Any = None, level: bool = True) -> np.ndarray:
    """Return the object's phase in radians, without jumps of 2π. The bare substrate is flat, and lies at zero.

    Args:
        result: Of `solve` or `calibrate`, or from `io.load_result`.
        background: A boolean map of the bare substrate. By default that is the largest flat part, which must cover a
            quarter of the view. Its tilt is then taken out only if that stands out from its unevenness.
        level: False leaves the substrate's tilt in.
    """
    return _each(result, [_phase_of(one, background, level) for one in objects_of(result)])


def _phase_of(one: Result, background: Any, level: bool) -> np.ndarray:
    bare = None if background is None else checks.flags("background", background, one.object.shape)
    if one.phase is not None:
        return levelled(where_lit(one, one.phase), level, bare)
    f = where_lit(one, one.object, 0)
    checks.finite("the object", f)
    size = np.abs(f)
    phase = unwrapped(f, size > DARK * size.max()) if size.any() else size * np.nan
    return levelled(phase.astype(size.dtype), level, bare)


def optical_path(result: Result, *, wavelength: Any = None, background: Any = None, level: bool = True) -> np.ndarray:
    """Return the `unwrapped_phase` as a length in metres: what the sample adds to the light's way.

    The ``wavelength`` is by default that of the result's optics.
    """
    return unwrapped_phase(result, background=background, level=level) * path_per_radian(result.optics, wavelength)


def height(
    result: Result, index: Any, *, medium: Any = 1.0, wavelength: Any = None, background: Any = None, level: bool = True
) -> np.ndarray:
    """Return in metres the thickness of a clear sample of this refractive ``index``, in a ``medium`` such as air.

    It is the `optical_path` over ``index − medium``.
    """
    return optical_path(result, wavelength=wavelength, background=background, level=level) / index_step(index, medium)


def refraction(result: Result, *, background: Any = None, level: bool = True) -> np.ndarray:
    """Return each ray's angle in radians: the slopes of the `optical_path`, of shape (2, rows, columns).

    The first is towards higher rows. Behind a microscope, the angles at the sample are larger by its magnification.
    """
    return slopes_of(optical_path(result, background=background, level=level), result.optics)


def slopes_of(path: np.ndarray, optics: Any) -> np.ndarray:
    """Return the `refraction` of an optical path."""
    pixel = np.broadcast_to(np.asarray(optics.object_pixel, path.dtype), 2)
    return np.stack(np.gradient(path, *pixel, axis=(-2, -1)), axis=-3)


def dark_field(result: Result) -> np.ndarray:
    """Return the share of its contrast that the speckle keeps: 1 where nothing scatters, and 0 where all light does."""
    if result.dark_field is None:
        raise ValueError("Only a speckle fit has a dark field. It needs UnknownMask(), a NearField and empty frames.")
    return _each(result, [where_lit(one, np.asarray(one.dark_field)) for one in objects_of(result)])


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
