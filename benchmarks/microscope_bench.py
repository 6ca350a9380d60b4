"""Microscopes with LED arrays in plain NumPy. They share no code with pumjax."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from series_bench import picture

WAVELENGTH, NA, PIXEL, PITCH, HEIGHT, FINE = 532e-9, 0.1, 1.845e-6, 4e-3, 90e-3, 3


class Frames(NamedTuple):
    counts: np.ndarray
    positions: np.ndarray
    """Of the LEDs, as they are stated."""
    truth: np.ndarray
    """The object in the view, with `FINE` pixels for each of the camera's, within the synthetic aperture."""
    pupil: np.ndarray
    """Its phase, on the frames' frequencies."""


def draw(
    rng: np.random.Generator,
    side: int = 64,
    leds: int = 9,
    aberration: float = 3,
    shift: float = 0.25,
    turn: float = 0,
    height: float = 1,
    photons: float = 1e5,
    stray: float = 0,
    wider: int = 2,
) -> Frames:
    """Draw an object, a smooth pupil of this rms, brightnesses within 30%, and a shift of this share of the pitch.

    The object is periodic, and so many times ``wider`` than the view.
    """
    n = wider * side
    modulus, phase = (picture(rng, FINE * n) for _ in range(2))
    spectrum = (
        fft.fftshift(fft.fft2((0.5 + 0.5 * modulus / modulus.max()) * np.exp(1.5j * phase / phase.max()))) / FINE**2
    )
    k = (np.indices((n, n)) - n // 2) * WAVELENGTH / (n * PIXEL * NA)
    powers = [(a, b) for a in range(5) for b in range(5) if 2 <= a + b <= 4]
    weights, disc = rng.normal(size=len(powers)), np.hypot(*k) <= 1

    def wavefront(k: np.ndarray) -> np.ndarray:
        return sum(w * k[0] ** a * k[1] ** b for w, (a, b) in zip(weights, powers, strict=True))

    plane = np.linalg.lstsq(np.column_stack([np.ones(disc.sum()), *k[:, disc]]), wavefront(k)[disc])[0]

    def level(k: np.ndarray) -> np.ndarray:
        return wavefront(k) - plane[0] - plane[1] * k[0] - plane[2] * k[1]

    gain, stated = aberration / level(k)[disc].std(), PITCH * (np.indices((leds, leds)).reshape(2, -1).T - leds // 2)
    way = rng.uniform(0, 2 * np.pi)
    true = stated @ [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]] + shift * PITCH * np.array(
        [np.cos(way), np.sin(way)]
    )
    shifts = -true / np.sqrt((true**2).sum(axis=1, keepdims=True) + (height * HEIGHT) ** 2) * n * PIXEL / WAVELENGTH
    frames, aperture = [], np.zeros(spectrum.shape, bool)
    for whole, part in zip(shifts.round().astype(int), shifts - shifts.round(), strict=True):
        window = tuple(slice(start, start + n) for start in (FINE * n - n) // 2 - whole)
        at = k + part[:, None, None] * WAVELENGTH / (n * PIXEL * NA)
        aperture[window] |= np.hypot(*at) <= 1
        behind = spectrum[window] * (np.hypot(*at) <= 1) * np.exp(1j * gain * level(at))
        frames.append(abs(fft.ifft2(fft.ifftshift(behind))[:side, :side]) ** 2 * rng.uniform(0.7, 1.3))
    truth = fft.ifft2(fft.ifftshift(spectrum * aperture))[: FINE * side, : FINE * side] * FINE**2
    counts = rng.poisson(photons * (np.array(frames) + stray)).astype(np.float32)
    return Frames(counts, stated, truth, (gain * level(k) * disc)[::wider, ::wider])


def error_of(found: np.ndarray, truth: np.ndarray) -> float:
    """Return the relative error within a rim of two pixels, after a factor, a ramp and a shift."""
    found, (y, x) = np.asarray(found, complex), np.indices(truth.shape)
    if found.shape != truth.shape:  # Mirrored, so that it is periodic.
        wide = fft.fftshift(fft.fft2(np.pad(found, [(0, len(found))] * 2, "reflect")))
        found = fft.ifft2(fft.ifftshift(np.pad(wide, len(truth) - len(found))))[: len(truth), : len(truth)]
    inner, shift = (slice(2 * FINE, -2 * FINE),) * 2, np.zeros(2)
    for _ in range(12):
        moved = ndimage.shift(found, shift, mode="nearest", order=5)
        ways = [moved, 1j * moved, 1j * moved * y, 1j * moved * x, *(-one for one in np.gradient(moved))]
        moved = moved * (factor := np.vdot(moved[inner], truth[inner]) / np.vdot(moved[inner], moved[inner]))
        ways = np.array([(factor * way)[inner].ravel() for way in ways])
        steps = np.linalg.lstsq((ways.conj() @ ways.T).real, (ways.conj() @ (truth - moved)[inner].ravel()).real)[0]
        found, shift = found * np.exp(1j * (steps[2] * y + steps[3] * x)), shift + steps[4:]
    return float(np.linalg.norm((moved - truth)[inner]) / np.linalg.norm(truth[inner]))
