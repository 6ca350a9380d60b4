"""Scans through unknown beams and diffusers, and textbook ePIE, in plain NumPy. They share no code with pumjax."""

from collections.abc import Callable

import numpy as np
from light_bench import PHOTONS, BeamScan, across, scan_error, speckled_beam
from numpy_bench import counted, smooth_object
from scipy import fft, ndimage, optimize
from series_bench import picture

BEAMS = ("flat", "defocused", "gaussian", "speckled")
SIDE, ROWS, STEP, JITTER = 32, 7, 4, 3


def _beam(rng: np.random.Generator, kind: str) -> np.ndarray:
    square, radius = np.sum((np.indices((SIDE, SIDE)) - SIDE // 2) ** 2, axis=0), rng.uniform(6, 8)
    if kind == "speckled":
        return speckled_beam(rng, SIDE)
    if kind == "gaussian":
        return np.exp(-square * (1 / radius**2 - 1j * rng.uniform(-0.02, 0.02)))
    curvature = rng.choice([-1, 1]) * rng.uniform(0.04, 0.1) * (kind == "defocused")
    return np.exp(-((square / radius**2) ** 2) + 1j * curvature * square)


def mixed_scan(rng: np.random.Generator, kind: str) -> BeamScan:
    """49 far fields of a weak, smooth or photographic object, exact or with 1e5 to 1e7 photons in each.

    The guess of the beam is the root of the mean pattern, taken back with no phase.
    """
    shifts = STEP * np.indices((ROWS, ROWS)).reshape(2, -1).T + rng.integers(0, JITTER, (ROWS**2, 2))
    shifts[0], shifts[-1] = 0, (span := STEP * (ROWS - 1) + JITTER - 1)  # All draws then have one shape.
    size, beam = SIDE + span, _beam(rng, kind)
    modulus, phase = ndimage.gaussian_filter(rng.normal(size=(2, size, size)), (0, 1, 1))
    weak, photograph = (0.8 + 0.1 * modulus) * np.exp(0.7j * phase), 0.4 + 0.6 * picture(rng, size)
    truth = (weak, smooth_object(rng, size), photograph * np.exp(2j * picture(rng, size)))[rng.integers(3)]
    light = abs(np.fft.fft2([beam * truth[y:, x:][:SIDE, :SIDE] for y, x in shifts])) ** 2
    if photons := rng.choice([0, 1e5, 1e6, 1e7]):
        light = rng.poisson(light * photons / light.sum((1, 2)).mean()).astype(float)
    guess = np.fft.fftshift(np.fft.ifft2(np.sqrt(light.mean(axis=0)), norm="ortho"))
    return BeamScan(np.fft.fftshift(light, (1, 2)), guess, shifts, truth, beam[None])


def diffuser_scan(
    rng: np.random.Generator, off: float, grain: float, side: int = 48, span: int = 24, distance: float = 5e-3
) -> BeamScan:
    """A diffuser at 25 positions, which are stated ``off`` pixels rms wrong on each axis, in the near field.

    Its phase varies by 2 radians rms over about ``grain`` pixels. With a grain of 0 it has flat, independent pixels.
    """
    shifts = np.array([(0, 0), (span, span), *rng.integers(0, span + 1, (23, 2))])
    truth, true = smooth_object(rng, side), shifts + off * rng.normal(size=shifts.shape)
    if grain:
        relief = ndimage.gaussian_filter(rng.normal(size=(3 * side,) * 2), grain, mode="wrap")
        spectrum = fft.fft2(2 * relief / relief.std())
        plates = np.exp([1j * fft.ifft2(ndimage.fourier_shift(spectrum, -one)).real for one in true])
    else:
        plate = np.exp(2j * np.pi * rng.random((3 * side,) * 2))
        plates = np.array([ndimage.shift(plate, -one, order=1, mode="grid-wrap") for one in true])
    plates = plates[:, :side, :side]
    light = abs(across(np.pad(plates * truth, [(0, 0), *[(side // 2,) * 2] * 2]), distance)) ** 2
    return BeamScan(counted(rng, light, PHOTONS * side**2), np.ones((0, 0)), shifts, truth, plates)


def wide_scan(rng: np.random.Generator, rows: int, columns: int, side: int = 256) -> BeamScan:
    """Like `light_bench.beam_scan`, with 16-bit frames of 150 photons a pixel that are made one by one."""
    step = side // 12
    shifts = step * np.indices((rows, columns)).reshape(2, -1).T + rng.integers(0, step, (rows * columns, 2))
    shifts -= shifts.min(axis=0)
    shape, beam = shifts.max(axis=0) + side, speckled_beam(rng, side)
    one = ((0.4 + 0.6 * picture(rng, side)) * np.exp(2j * picture(rng, side))).astype(np.complex64)
    truth = np.pad(one, [(0, n - side) for n in shape], "symmetric")
    frames, brightness = np.empty((len(shifts), side, side), np.uint16), 150 * side**2 / np.mean(abs(one) ** 2)
    for frame, (y, x) in zip(frames, shifts, strict=True):
        light = abs(fft.fft2(beam * truth[y:, x:][:side, :side], norm="ortho")) ** 2
        frame[:] = rng.poisson(fft.fftshift(light) * brightness)
    return BeamScan(frames, beam + 0.5 * speckled_beam(rng, side), shifts, truth, beam[None])


def long_scan(rng: np.random.Generator, rows: int = 32, side: int = 32, step: int = 4) -> BeamScan:
    """A weak object, many beams wide, whose phase also changes slowly by 2 radians rms. Each frame has 1e5 photons."""
    shifts = step * np.indices((rows, rows)).reshape(2, -1).T + rng.integers(0, step, (rows**2, 2))
    shifts[0], shifts[-1] = 0, step * rows - 1
    beam, noise = speckled_beam(rng, side), rng.normal(size=(3, *shifts[-1] + side))
    modulus, fine, slow = (ndimage.gaussian_filter(x, width) for x, width in zip(noise, (1.5, 1.5, side), strict=True))
    truth = (0.8 + 0.1 * modulus / modulus.std()) * np.exp(0.3j * fine / fine.std() + 2j * slow / slow.std())
    light = abs(np.fft.fft2([beam * truth[y:, x:][:side, :side] for y, x in shifts])) ** 2
    frames = counted(rng, np.fft.fftshift(light, (1, 2)), 1e5)
    return BeamScan(frames, beam + 0.5 * speckled_beam(rng, side), shifts, truth, beam[None])


def epie(rng: np.random.Generator, scan: BeamScan, passes: int = 150) -> tuple[np.ndarray, float]:
    """Return the object and the relative residual of ePIE (Maiden and Rodenburg, 2009), with both steps at 1."""
    measured, beam = np.sqrt(np.fft.ifftshift(scan.frames, (1, 2))), scan.guess.copy()
    f = np.ones(scan.truth.shape, complex)
    patches = [f[y:, x:][: beam.shape[0], : beam.shape[1]] for y, x in scan.shifts]
    for _ in range(passes):
        for frame in rng.permutation(len(patches)):
            patch, before = patches[frame], patches[frame].copy()
            field = fft.fft2(beam * patch, norm="ortho")
            change = fft.ifft2(field * (measured[frame] / (abs(field) + 1e-30) - 1), norm="ortho")
            patch += beam.conj() * change / abs(beam).max() ** 2
            beam += before.conj() * change / abs(before).max() ** 2
    fitted = abs(np.fft.fft2(beam * np.array(patches), norm="ortho"))
    return f, float(np.linalg.norm(fitted - measured) / np.linalg.norm(measured))


def least_over_shifts(error: Callable[[np.ndarray], float], truth: np.ndarray, reach: int = 3) -> float:
    """Return the least error against a truth that moves by up to about ``reach`` pixels.

    An unknown beam and its object can move together. In the found object the unlit pixels mean nothing, and would ring
    into the others if that one moved.
    """
    rows, columns = truth.shape
    spectrum = fft.fft2(np.pad(truth, [(0, rows), (0, columns)], "symmetric"))

    def at(shift: np.ndarray) -> float:
        return error(fft.ifft2(ndimage.fourier_shift(spectrum, shift))[:rows, :columns])

    nearest = min(np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach, key=at)
    options = {"initial_simplex": nearest + 0.4 * np.eye(3, 2), "xatol": 0.01}
    return float(optimize.minimize(at, nearest, method="Nelder-Mead", options=options).fun)


def error_less_shift(found: np.ndarray, scan: BeamScan) -> float:
    """Return the `scan_error` at the best shift."""
    return least_over_shifts(lambda truth: scan_error(found, scan._replace(truth=truth)), scan.truth)
