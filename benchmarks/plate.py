"""Frames measured through a random phase plate, beside an interferometer and plain speckle tracking.

The data are by Congli Wang, Qiang Fu, Xiong Dun and Wolfgang Heidrich (Scientific Reports 9, 13795 (2019), CC BY-NC-SA
4.0). PUMJAX_DATA names the folder that holds them in measured/plate.
"""

import numpy as np
from scipy import fft, ndimage

WAVELENGTH, DISTANCE, PIXEL, MAGNIFICATION, INDEX = 591e-9, 1.43e-3, 6.45e-6, 20, 1.46
SPREAD = WAVELENGTH * DISTANCE / PIXEL**2
LENS_RADIUS = 60e-6  # A paraboloid is fitted within this distance of a lens's middle.
WINDOW = 6  # Pixels, of the Gaussian over which a speckle's shift is found.


def tracked_shift(frame: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """Return the speckle's shift along rows and columns, by local least squares with a local gain."""
    frame, empty = (x / ndimage.gaussian_filter(x, WINDOW) for x in (1.0 * frame, 1.0 * empty))
    mean, waves = fft.fft2((frame + empty) / 2), np.meshgrid(*map(fft.fftfreq, frame.shape), indexing="ij")
    slopes = np.array([fft.ifft2(2j * np.pi * k * mean).real for k in waves])
    normal = ndimage.gaussian_filter(slopes[:, None] * slopes[None], WINDOW, axes=(-2, -1))
    right = ndimage.gaussian_filter(slopes * (empty - frame), WINDOW, axes=(-2, -1))
    return np.linalg.solve(normal.transpose(2, 3, 0, 1), right.transpose(1, 2, 0)[..., None])[..., 0].transpose(2, 0, 1)


def predicted_shift(phase: np.ndarray) -> np.ndarray:
    """Return the shift that a phase gives the speckle, over the same window."""
    return ndimage.gaussian_filter(np.array(np.gradient(phase)), WINDOW, axes=(-2, -1)) * SPREAD / (2 * np.pi)


def tracked_phase(frame: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """Return the phase whose slope fits the tracked shift best."""
    slope = tracked_shift(frame, empty) * 2 * np.pi / SPREAD
    rows, columns = (slope[0, 1:] + slope[0, :-1]) / 2, (slope[1, :, 1:] + slope[1, :, :-1]) / 2
    divergence = np.diff(rows, axis=0, prepend=0, append=0) + np.diff(columns, axis=1, prepend=0, append=0)
    laplacian = np.add.outer(*(2 * np.cos(np.pi * np.arange(n) / n) - 2 for n in frame.shape))
    laplacian[0, 0] = np.inf
    return fft.idctn(fft.dctn(divergence) / laplacian)


def paraboloid(height: np.ndarray, pixel: float, middle: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the radius of curvature of the lens near ``middle``, and the pixel of its top."""
    y, x = (np.indices(height.shape) - np.reshape(middle, (2, 1, 1))) * pixel
    inside = (np.hypot(y, x) < LENS_RADIUS) & np.isfinite(height)
    terms = np.stack([y**2 + x**2, y * LENS_RADIUS, x * LENS_RADIUS, np.full_like(y, LENS_RADIUS**2)])[:, inside]
    curve, *slope, _ = np.linalg.lstsq(terms.T, height[inside])[0]
    return -0.5 / curve, middle - np.array(slope) * LENS_RADIUS / (2 * curve * pixel)
