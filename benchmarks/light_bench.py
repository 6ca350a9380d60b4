"""Benches with a gap, a spectrum or a partly coherent beam, in plain NumPy. They share no code with pumjax."""

from typing import NamedTuple

import numpy as np
from numpy_bench import binned, counted, far_field, finer, near_field, phases, smooth_object
from scipy import ndimage
from series_bench import picture

WAVELENGTH, PIXEL, DETECTOR_PIXEL = 633e-9, 8e-6, 5.5e-6
PHOTONS = 1e4


def across(field: np.ndarray, gap: float, pixel: float = PIXEL, wavelength: float = WAVELENGTH) -> np.ndarray:
    """Return a field after free space, from a grid so wide that nothing wraps around."""
    side = 4 * max(field.shape[-2:])
    k = np.fft.fftfreq(side, pixel)
    transfer = np.exp(2j * np.pi * gap * (np.sqrt(wavelength**-2 - k[:, None] ** 2 - k**2 + 0j) - 1 / wavelength))
    return np.fft.ifft2(np.fft.fft2(field, (side, side)) * transfer)[..., : field.shape[-2], : field.shape[-1]]


def focal_length(period: float) -> float:
    """Return the lens whose far field has a period of so many detector pixels."""
    return period * PIXEL * DETECTOR_PIXEL / WAVELENGTH


class Scene(NamedTuple):
    """Centred counts, what the user knows, and the object."""

    frames: np.ndarray
    design: np.ndarray
    truth: np.ndarray
    support: np.ndarray | None = None


def _framed(rng: np.random.Generator, kind: str, side: int, plate: int, fine: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return an object in the middle of a wider plate, and its support."""
    f = picture(rng, side * fine) if kind == "nonnegative" else smooth_object(rng, side, fine)
    return np.pad(f, (plate - side) // 2 * fine), np.pad(np.ones((side, side), bool), (plate - side) // 2)


def gap_in_far_field(
    rng: np.random.Generator,
    kind: str,
    gap: float,
    delta: float,
    mask_first: bool = False,
    side: int = 48,
    plate: int = 72,
) -> Scene:
    """One frame, with a period of twice the plate's side."""
    (truth, support), design = _framed(rng, kind, side, plate), phases(rng, (plate, plate))
    made = design * phases(rng, design.shape, delta)
    wave = truth * across(made, gap) if mask_first else made * across(truth, gap)
    light = far_field(wave, 2 * plate, (2 * plate, 2 * plate), fine=1)
    return Scene(counted(rng, light, PHOTONS * side**2), design, truth, support)


def gap_in_near_field(rng: np.random.Generator, gap: float, distance: float, side: int = 48, plate: int = 72) -> Scene:
    """A smooth complex object before four SLM frames of 2x2 superpixels, sampled four times finer than they are."""
    (truth, support), masks = (
        _framed(rng, "complex", side, plate, 4),
        finer(phases(rng, (4, plate // 2, plate // 2)), 2),
    )
    waves = finer(masks) * across(truth, gap, PIXEL / 4)
    light = near_field(waves, WAVELENGTH, distance, PIXEL, PIXEL, (2 * plate, 2 * plate))
    return Scene(counted(rng, light, PHOTONS * side**2), masks, binned(truth), support)


def broadband(rng: np.random.Generator, width: float, delta: float = 0.3, side: int = 64, blur: float = 0) -> Scene:
    """One far-field frame of a picture, in 41 wavelengths. ``width`` is the spectrum's, over its middle."""
    truth, relief = picture(rng, side), rng.uniform(0, 2 * np.pi, (side, side))
    made, places = relief + delta * np.pi * rng.uniform(-1, 1, relief.shape), np.linspace(-4, 4, 41)
    light = sum(
        np.exp(-(place**2) / 2) * far_field(np.exp(1j * made / factor) * truth, 2 * side * factor, (2 * side,) * 2, 1)
        for place, factor in zip(places, 1 + places * width / np.sqrt(8 * np.log(2)), strict=True)
    )
    light = ndimage.gaussian_filter(light, blur, mode="wrap")
    return Scene(counted(rng, light, PHOTONS * side**2), np.exp(1j * relief), truth)


class BeamScan(NamedTuple):
    """Centred counts of a moving object, and a guess of its beam."""

    frames: np.ndarray
    guess: np.ndarray
    shifts: np.ndarray
    truth: np.ndarray
    modes: np.ndarray


def speckled_beam(rng: np.random.Generator, side: int, grain: float = 1.5) -> np.ndarray:
    """Return speckle within a round spot of half the frame's width. Its norm is 1."""
    radius = np.hypot(*(np.indices((side, side)) - (side - 1) / 2))
    speckle = ndimage.gaussian_filter(rng.normal(size=(side, side)) + 1j * rng.normal(size=(side, side)), grain)
    beam = speckle * np.exp(-((radius / (side / 4)) ** 4))
    return beam / np.linalg.norm(beam)


def beam_scan(
    rng: np.random.Generator, shares: tuple[float, ...] = (1,), rows: int = 20, side: int = 64, photons: float = 1e6
) -> BeamScan:
    """Far fields on a jittered raster, through orthogonal speckled modes. The guess of the first is 50% off."""
    step = side // 12
    shifts = step * np.indices((rows, rows)).reshape(2, -1).T + rng.integers(0, step, (rows**2, 2))
    shifts -= shifts.min(axis=0)
    size = int(shifts.max()) + side
    truth = (0.4 + 0.6 * picture(rng, size)) * np.exp(2j * picture(rng, size))
    truth = truth[: side + shifts[:, 0].max(), : side + shifts[:, 1].max()]
    modes = np.linalg.qr(np.array([speckled_beam(rng, side).ravel() for _ in shares]).T)[0].T.reshape(-1, side, side)
    guess = modes[0] + 0.5 * speckled_beam(rng, side)
    modes = modes * np.sqrt(shares)[:, None, None]
    light = np.array([np.sum(abs(np.fft.fft2(modes * truth[y:, x:][:side, :side])) ** 2, axis=0) for y, x in shifts])
    counts = rng.poisson(np.fft.fftshift(light, (1, 2)) * photons / light.sum((1, 2)).mean())
    return BeamScan(counts, guess, shifts, truth, modes)


def scan_error(found: np.ndarray, scan: BeamScan) -> float:
    """Return the relative error within the positions' span, after the factor and the ramp that no scan determines."""
    half = scan.guess.shape[0] // 2
    found, truth = (np.asarray(f, complex)[half : len(f) - half, half : f.shape[1] - half] for f in (found, scan.truth))
    for axis in (0, 1, 0, 1):
        line = np.sum(found.conj() * truth, axis=1 - axis)
        slope = np.polyfit(np.arange(len(line)), np.unwrap(np.angle(line)), 1)[0]
        found = found * np.expand_dims(np.exp(1j * slope * np.arange(len(line))), 1 - axis)
    return float(np.sqrt(max(1 - (abs(np.vdot(found, truth)) / np.linalg.norm(found) / np.linalg.norm(truth)) ** 2, 0)))
