"""Speckle benches made with waves in plain NumPy, finer than the camera. They share no code with pumjax."""

from typing import NamedTuple

import numpy as np
from numpy_bench import binned
from scipy import fft, ndimage

PIXEL, MARGIN = 6.5e-6, 24
OBJECTS = ("smooth", "bump", "steep bump", "step", "grating")


class Speckle(NamedTuple):
    frames: np.ndarray
    empties: np.ndarray
    wavelength: float
    distance: float
    phase: np.ndarray
    """The truth, averaged over each of the camera's pixels."""
    name: str


def exposed(
    rng: np.random.Generator, waves: np.ndarray, spread: float, fine: int, photons: float, width: float = 0.0
) -> np.ndarray:
    """Return the counts behind periodic waves, without their margin. The spectrum has this relative ``width``."""
    square, spectra = np.add.outer(*(fft.fftfreq(side, 1 / fine) ** 2 for side in waves.shape[-2:])), fft.fft2(waves)
    lines = 1 + width * np.array([-0.5, 0, 0.5]) if width else [1]
    light = np.mean([abs(fft.ifft2(spectra * np.exp(-1j * np.pi * spread * x * square))) ** 2 for x in lines], axis=0)
    return rng.poisson(photons * binned(light, fine)[..., MARGIN:-MARGIN, MARGIN:-MARGIN]).astype(np.float32)


def grains(rng: np.random.Generator, shape: tuple[int, ...], sigma: float) -> np.ndarray:
    """Return a periodic random field of unit variance."""
    square = np.add.outer(*(fft.fftfreq(side) ** 2 for side in shape[-2:]))
    field = fft.ifft2(fft.fft2(rng.normal(size=shape)) * np.exp(-2 * (np.pi * sigma) ** 2 * square)).real
    return field / field.std()


def shifted(field: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Move each of a stack of periodic fields."""
    return np.array(
        [fft.ifft2(ndimage.fourier_shift(fft.fft2(x), by)).real for x, by in zip(field, shifts, strict=True)]
    )


def _sample(rng: np.random.Generator, kind: str, side: int, fine: int, steepest: float) -> np.ndarray:
    """Return a phase. A slope of ``steepest`` radians for each pixel shifts the speckle by one pixel."""
    y, x = (np.indices(((side + 2 * MARGIN) * fine,) * 2) + 0.5) / fine - side / 2 - MARGIN
    y, x, turn = y + rng.uniform(-8, 8), x + rng.uniform(-8, 8), rng.uniform(0, np.pi)
    along = x * np.cos(turn) + y * np.sin(turn)

    def sloping(shape: np.ndarray, shift: float) -> np.ndarray:
        most = min(shift * steepest, 2.4 * fine)  # The waves must still be sampled.
        return shape * most / (fine * np.hypot(*np.gradient(shape)).max())

    if kind == "smooth":
        return sloping(grains(rng, y.shape, fine * rng.uniform(5, 14)), rng.uniform(0.1, 2))
    if kind in ("bump", "steep bump"):
        bump = rng.choice([-1, 1]) * np.exp(-(y**2 + x**2) / (2 * rng.uniform(5, 14) ** 2))
        return sloping(bump, rng.uniform(0.1, 2) if kind == "bump" else rng.uniform(2, 6))
    ground = sloping(grains(rng, y.shape, fine * 12), rng.uniform(0, 0.5))
    if kind == "step":
        return ground + rng.uniform(0.2, 4) * np.tanh(along / rng.uniform(0.2, 3)) / 2
    return ground + rng.uniform(0.05, 1.2) * np.cos(2 * np.pi * along / np.exp(rng.uniform(np.log(2.5), np.log(20))))


def draw(rng: np.random.Generator, side: int = 64) -> Speckle:
    """Draw a bench in light or X-rays, with a weak or strong diffuser, and one or several pairs of frames."""
    kind, x_rays, pairs = rng.choice(OBJECTS), rng.random() < 0.5, rng.choice([1, 1, 4])
    fine, wavelength, spread = (4, 5e-11, rng.uniform(0.8, 4)) if x_rays else (2, 591e-9, rng.uniform(5, 25))
    phase = _sample(rng, kind, side, fine, 2 * np.pi / spread)
    modulus = np.exp(-rng.choice([0, 0.1]) * grains(rng, phase.shape, 8 * fine) ** 2)
    rough, strength = grains(rng, (pairs, *phase.shape), fine * rng.uniform(1, 2.2)), np.exp(rng.uniform(-1.3, 0.7))
    effect = (0.08 + 1j) * strength if x_rays else 1j * strength
    drifts = fine * rng.choice([0, 0.2, 0.7]) * rng.normal(size=(pairs, 2))
    lamp = np.sqrt(1 + 0.03 * rng.normal(size=(pairs, 1, 1)))
    waves = np.array([lamp * modulus * np.exp(effect * shifted(rough, drifts) + 1j * phase), np.exp(effect * rough)])
    both = exposed(rng, waves, spread, fine, 10 ** rng.uniform(3.3, 5.5), 0 if x_rays else rng.choice([0, 0.2]))
    both *= 1 + rng.choice([0, 0.01]) * rng.normal(size=both.shape[-2:]).astype(np.float32)
    both[..., rng.integers(side, size=3), rng.integers(side, size=3)] *= rng.choice([1, 8])
    truth = binned(phase, fine)[MARGIN:-MARGIN, MARGIN:-MARGIN]
    name = f"{'X-rays' if x_rays else 'Light'}, {kind}"
    return Speckle(*both, wavelength, spread * PIXEL**2 / wavelength, truth, name)


def less_plane(phase: np.ndarray) -> np.ndarray:
    """Return a map less the plane that fits it best. NaN stays."""
    terms, known = np.stack([np.ones(phase.shape), *np.indices(phase.shape)], axis=-1), np.isfinite(phase)
    return phase - terms @ np.linalg.lstsq(terms[known], phase[known])[0]


def phase_error(found: np.ndarray, truth: np.ndarray) -> float:
    """Return the error of a phase, less a plane, over the larger of 1 rad and the truth's own spread."""
    return float(np.nanstd(less_plane(found - truth)) / max(1, less_plane(truth).std()))
