"""Series of objects behind one mask, in plain NumPy. They share no code with pumjax."""

import functools

import numpy as np
from numpy_bench import near_field, phases, smooth_object
from scipy import ndimage
from skimage import color, data, transform

WAVELENGTH, PIXEL = 633e-9, 8e-6
_PHOTOGRAPHS = ("camera", "astronaut", "coins", "moon", "chelsea", "coffee", "text", "brick", "grass", "clock")


@functools.cache
def _photograph(name: str) -> np.ndarray:
    picture = getattr(data, name)()
    return color.rgb2gray(picture) if picture.ndim == 3 else picture / 255


def picture(rng: np.random.Generator, side: int) -> np.ndarray:
    """Return a random square from one of scikit-image's photographs."""
    whole = _photograph(str(rng.choice(_PHOTOGRAPHS)))
    size = rng.integers(min(whole.shape) // 2, min(whole.shape) + 1)
    row, column = (rng.integers(n - size + 1) for n in whole.shape)
    part = transform.resize(whole[row : row + size, column : column + size], (side, side), anti_aliasing=True)
    return np.rot90(part / part.max(), rng.integers(4))


def binary(rng: np.random.Generator, side: int) -> np.ndarray:
    """Return blobs of 0 and 1, a few pixels wide."""
    return 1.0 * (ndimage.gaussian_filter(rng.normal(size=(side, side)), rng.uniform(1, 3)) > 0)


def gentle_plate(rng: np.random.Generator, shape: tuple[int, ...], spread: float = 0.7) -> np.ndarray:
    """Return a plate whose phase varies by ``spread`` radians rms over a few pixels, as the measured one's does."""
    phase = ndimage.gaussian_filter(rng.normal(size=shape), 1.2)
    return np.exp(1j * spread * phase / phase.std())


OBJECTS = {"pictures": picture, "binary": binary, "complex": smooth_object}


def series(
    rng: np.random.Generator,
    kind: str,
    count: int = 4,
    side: int = 64,
    photons: float = 1e4,
    uneven: bool = False,
    distance: float | None = None,
    gentle: bool = False,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the centred counts of some objects, those of an empty frame, the objects and the mask.

    The mean frame has ``photons`` for each object pixel. An ``uneven`` mask has a modulus from 0.4 to 1.3, and a
    ``gentle`` one is a `gentle_plate`. A ``distance`` gives the near field, on a detector that catches most light.
    """
    objects = np.array([OBJECTS[kind](rng, side) for _ in range(count)])
    mask = (gentle_plate if gentle else phases)(rng, (side, side))
    mask = mask * (rng.uniform(0.4, 1.3, (side, side)) if uneven else 1)
    waves, shape = mask * np.concatenate([objects, np.ones((1, side, side))]), (2 * side, 2 * side)
    if distance:
        wide = side * max(2, 1 + round(WAVELENGTH * distance / PIXEL**2 / side))
        light = near_field(waves, WAVELENGTH, distance, PIXEL, PIXEL, (wide, wide), fine=1)
    else:
        light = np.fft.fftshift(abs(np.fft.fft2(waves, shape)) ** 2, (1, 2))
    counts = rng.poisson(light * photons * side**2 / light[:-1].sum((1, 2)).mean())
    return counts[:-1], counts[-1], objects, mask


def error(found: np.ndarray, objects: np.ndarray, may_turn: bool = True) -> float:
    """Return the relative error after one scale, a phase for each object, and the half turn if that is allowed."""

    def aligned(found: np.ndarray) -> float:
        overlap = abs(np.sum(found.conj() * objects, (-2, -1))).sum()
        return np.sqrt(max(1 - (overlap / np.linalg.norm(found) / np.linalg.norm(objects)) ** 2, 0))

    found = np.asarray(found, complex)
    return min(aligned(found), aligned(found[..., ::-1, ::-1].conj()) if may_turn else np.inf)
