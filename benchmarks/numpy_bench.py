"""Optical benches in plain NumPy, sampled finer than pumjax models them. They share no code with it."""

import numpy as np
from scipy import ndimage

FINE = 4


def finer(values: np.ndarray, times: int = FINE) -> np.ndarray:
    """Turn each pixel into a flat square of smaller ones."""
    return values.repeat(times, -2).repeat(times, -1)


def binned(values: np.ndarray, times: int = FINE) -> np.ndarray:
    """Average squares of pixels."""
    *stack, rows, columns = values.shape
    return values.reshape(*stack, rows // times, times, columns // times, times).mean((-3, -1))


def _places(count: int, pitch: float, fine: int) -> np.ndarray:
    return (np.arange(count * fine) - (count * fine - 1) / 2) * pitch / fine


def far_field(waves: np.ndarray, period: float, shape: tuple[int, int], fine: int = FINE) -> np.ndarray:
    """Return the light in each detector pixel behind a lens, for waves that are ``fine`` times finer than the mask."""
    matrices = []
    for n, m in zip(waves.shape[-2:], shape, strict=True):
        frequency = (_places(m, 1, fine) + (m - 1) / 2 - m // 2) / period
        matrices.append(np.exp(-2j * np.pi * np.outer(frequency, _places(n // fine, 1, fine))) / fine)
    return binned(abs(matrices[0] @ waves @ matrices[1].T / period) ** 2, fine)


def near_field(
    waves: np.ndarray,
    wavelength: float,
    distance: float,
    pixel: float,
    detector_pixel: float,
    shape: tuple[int, int],
    fine: int = FINE,
) -> np.ndarray:
    """Return the light in each detector pixel, by the angular spectrum on a grid wide enough for every ray."""
    pitch = pixel / fine
    sine = min(wavelength / pitch / 2, 0.5)
    width = (
        max(waves.shape[-2:]) * pitch + max(shape) * detector_pixel + abs(distance) * sine / np.sqrt(1 - 2 * sine**2)
    )
    side = 2 ** int(np.ceil(np.log2(width / pitch)))
    k = np.fft.fftfreq(side, pitch)
    transfer = np.exp(2j * np.pi * distance * np.sqrt(wavelength**-2 - k[:, None] ** 2 - k[None] ** 2 + 0j))
    rows, columns = (
        np.exp(2j * np.pi * np.outer(_places(m, detector_pixel, fine) + (n - 1) / 2 * pitch, k)) / side
        for n, m in zip(waves.shape[-2:], shape, strict=True)
    )
    fields = [
        rows @ (np.fft.fft2(wave, (side, side)) * transfer) @ columns.T for wave in waves.reshape(-1, *waves.shape[-2:])
    ]
    light = binned(abs(np.array(fields)) ** 2, fine) * (detector_pixel / pixel) ** 2
    return light.reshape(*waves.shape[:-2], *shape)


def counted(rng: np.random.Generator, light: np.ndarray, photons: float) -> np.ndarray:
    """Count photons, ``photons`` in the mean pattern, and return them in the units of ``light``."""
    gain = photons / light.sum((-2, -1)).mean()
    return rng.poisson(gain * light) / gain


def smooth_object(rng: np.random.Generator, side: int, fine: int = 1, grain: float = 3.0) -> np.ndarray:
    """Return a complex object whose modulus and phase vary over about ``grain`` pixels."""
    a, b = (ndimage.gaussian_filter(rng.normal(size=(side * fine,) * 2), grain * fine) for _ in range(2))
    return (0.7 + 0.25 * np.tanh(a / a.std())) * np.exp(0.8j * b / b.std())


def mask_errors(rng: np.random.Generator, shape: tuple[int, ...], law: str, size: float) -> np.ndarray:
    """Return phase errors in units of π. "dead" is an even law in which 3% of the pixels have any phase."""
    if law in ("even", "dead"):
        return np.where(
            rng.random(shape) < 0.03 * (law == "dead"), rng.uniform(-1, 1, shape), rng.uniform(-size, size, shape)
        )
    errors = rng.standard_t(3, shape) / np.sqrt(3) if law == "heavy" else rng.normal(size=shape)
    if law == "smooth":
        errors = ndimage.gaussian_filter(errors, shape[0] / 8)
        errors = (errors - errors.mean()) / errors.std()
    return (size * errors + 1) % 2 - 1


def phases(rng: np.random.Generator, shape: tuple[int, ...], spread: float = 1.0) -> np.ndarray:
    """Return phase factors that are even on ``±spread·π``."""
    return np.exp(1j * np.pi * spread * rng.uniform(-1, 1, shape))
