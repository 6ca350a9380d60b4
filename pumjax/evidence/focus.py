"""Moving an image to another plane, and finding the plane in which it is sharp. These run on the host, in NumPy."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from pumjax._core import checks
from pumjax.evidence.maps import seen_part
from pumjax.evidence.result import Result
from pumjax.model.optics.interface import Optics
from pumjax.model.optics.microscope import Microscope
from pumjax.model.optics.physical import PhysicalOptics, lengths

_WINDOW = 384  # Pixels on each side of the part that is judged. More take time, and seldom move the plane.
_MARGIN = 1 / 6  # Of each side. In the near field so much may lie outside the view, and keep the fit's flat start.
_MOST_OBJECTS = 4  # Of a series, which all lie in one plane.
_REACHES = 1, 2, 4  # Times the first range, while the sharpest plane lies at its end.
_PLANES = 129  # Tried evenly, before the best is refined. In the default range they are a depth of field or two apart.


def refocus(result: Result, distance: Any = None, *, within: Any = None) -> Result:
    """Return the result with its object in another plane, by default the `sharpest_plane`.

    ``refocused`` then says how far the object has moved in all. It need no longer meet a constraint or a support.

    Args:
        result: Of `solve` or `calibrate` under physical optics, or from `io.load_result`.
        distance: In metres, towards the source. For an image in the mask's plane, that is the gap.
        within: See `sharpest_plane`.
    """
    checks.instance("result", result, Result, "solve(problem). For a bare field, call sharpest_plane")
    seen = seen_part(result)
    if getattr(result.optics, "images", False) and result.finest_period is None:
        seen = np.asarray(result.object)  # The margin around the view holds light that belongs to it.
    if distance is None:
        distance = sharpest_plane(seen, result.optics, within=within)
    distance = lengths("distance", distance, (), np.dtype(float))
    f = np.asarray(result.object)
    moved = _planes_of(f, result.optics)(float(distance)).astype(f.dtype)
    total = (distance + (result.refocused or 0)).astype(f.real.dtype)
    phase = result.phase if result.phase is None else result.phase + np.angle(moved * f.conj())
    return dataclasses.replace(result, object=moved, phase=phase, refocused=total, error_map=None)


def as_fitted(result: Result) -> Result:
    """Undo `refocus`."""
    return (
        result if result.refocused is None else dataclasses.replace(refocus(result, -result.refocused), refocused=None)
    )


def sharpest_plane(field: Any, optics: Optics | None, *, within: Any = None) -> float:
    """Return how far towards the source a complex field is sharpest, in metres.

    Propagation keeps the sum of a field's squared slopes. Out of focus it spreads them over more pixels, and over both
    modulus and phase. So the plain sum of the two kinds of slope is least in focus, for dark or clear objects.

    Args:
        field: One, or a stack that shares a plane.
        optics: They give the wavelength and the pixel.
        within: How far to look on either side. By default until a pixel's light spreads over half the field, and
            up to four times as far if that holds no sharp plane.
    """
    from scipy import optimize  # Slow to import.

    field = checks.array("field", field)
    checks.finite("field", field)
    if field.ndim not in (2, 3) or min(field.shape[-2:]) < 2:
        raise ValueError(f"field has shape {field.shape}. Give a flat image, or a stack of them.")
    middle = [slice(max(side - _WINDOW, 0) // 2, (side + _WINDOW) // 2) for side in field.shape[-2:]]
    field = field.reshape(-1, *field.shape[-2:])[:_MOST_OBJECTS, *middle]
    at, (wavelength, pixel) = _planes_of(field, optics), plane_lengths(optics)
    reaches = _REACHES if within is None else (1,)
    if within is None:
        within = np.min(np.array(field.shape[1:]) * pixel**2) / wavelength / 2
    checks.between("within", within, 1e-12, 1e3, "It is a positive length, in metres.")

    rim = [int(side * _MARGIN) * optics.images for side in field.shape[1:]]  # type: ignore[union-attr]
    judged = [slice(n, side - n) for n, side in zip(rim, field.shape[1:], strict=True)]

    def spread_of_edges(distance: float) -> float:
        f = at(distance)[:, *judged]
        whole, of_modulus = _square_slopes(f), _square_slopes(abs(f))
        return float(np.sum(np.sqrt(of_modulus) + np.sqrt(np.maximum(whole - of_modulus, 0))))

    for reach in reaches:
        planes, step = np.linspace(-reach * float(within), reach * float(within), reach * _PLANES, retstep=True)
        best = planes[np.argmin([spread_of_edges(plane) for plane in planes])]
        if abs(best) < planes[-2]:
            break
    else:
        raise ValueError(f"No plane within {planes[-1]:.3g} m is sharper than its neighbours. Give the distance.")
    bounds, options = (best - step, best + step), {"xatol": step / 100}
    return float(optimize.minimize_scalar(spread_of_edges, bounds=bounds, options=options).x)


def _square_slopes(stack: np.ndarray) -> np.ndarray:
    return abs(np.diff(stack, axis=1)[:, :, :-1]) ** 2 + abs(np.diff(stack, axis=2)[:, :-1]) ** 2


def plane_lengths(optics: Optics | None) -> tuple[float, np.ndarray]:
    """Return the wavelength, and the pixel on both axes."""
    if not isinstance(optics, PhysicalOptics | Microscope):
        raise ValueError("A plain FFT has no lengths, so its image has no plane to move from. State the optics.")
    real = np.dtype(float)
    return float(lengths("wavelength", optics.wavelength, (), real)), lengths("pixel", optics.object_pixel, (2,), real)


def _planes_of(field: np.ndarray, optics: Optics | None) -> Callable[[float], np.ndarray]:
    """Return the field as a function of the distance towards the source.

    Cosines continue it beyond its edges by its mirror image. So no edge rings, and each move can be undone.
    """
    from scipy import fft  # Slow to import.

    wavelength, pixel = plane_lengths(optics)
    rows, columns = (wavelength * np.arange(n) / (2 * n * p) for n, p in zip(field.shape[-2:], pixel, strict=True))
    delay = (np.sqrt(np.maximum(1 - np.add.outer(rows**2, columns**2), 0)) - 1) / wavelength
    cosines = fft.dctn(field, axes=(-2, -1))
    return lambda distance: fft.idctn(cosines * np.exp(-2j * np.pi * distance * delay), axes=(-2, -1))
