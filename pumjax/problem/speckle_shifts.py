"""`find_shifts`: a moving mask's positions, from the speckle that moves with it across a near-field detector."""

from typing import Any

import numpy as np
from jaxtyping import Float

from pumjax._core import checks
from pumjax.model.optics.near_field import NearField

_FEWEST_FRAMES = 8  # Their mean is taken for what does not move. Fewer leave too much of their own speckle in it.
_WHITENING_FLOOR = 1e-2  # Of the mean power. Weaker frequencies are mostly noise, and are not raised further.
_AGREEMENT = 2  # Pixels. An object's phase bends the rays by about this much, so a pair further off is a false match.
_LEAST_PARTNERS = 2  # Frames that agree on where another lies. The first always does.
_NEIGHBOURS = 32  # Each frame is compared with so many that follow it.


def find_shifts(frames: Any, optics: NearField, valid: Any = None) -> Float[np.ndarray, "frame 2"]:
    """Return ``mask_shifts`` for frames whose stage gives none, in pixels of the mask. The smallest on each axis is 0.

    They are right to about half a pixel, and `calibrate` refines them. The mask must give speckle, and each frame must
    share most of it with some that were taken soon before or after. This runs in NumPy, and cannot be traced.

    Args:
        frames: Near-field intensities of one object, shape (J, *M), as the camera records them.
        optics: Their `NearField`.
        valid: Boolean, shape M or (J, *M). False marks a pixel that was not measured.
    """
    checks.instance("optics", optics, NearField, "NearField(...), since in a far field the speckle does not move")
    frames = checks.array("frames", frames)
    if frames.ndim != 3 or len(frames) < _FEWEST_FRAMES or frames.dtype.kind == "c":
        raise ValueError(f"frames has shape {frames.shape}. Give a stack of at least {_FEWEST_FRAMES} real frames.")
    valid = True if valid is None else checks.flags("valid", valid, frames.shape[1:], frames.shape)
    frames = np.where(valid, frames, 0)
    checks.measured("frames", frames, signed=True)
    pairs, steps, strengths = _matches(np.sqrt(np.maximum(frames, 0), dtype=np.float32), valid)
    shifts = _consensus(pairs, steps, strengths, len(frames))
    optics = optics.checked(frames.shape, np.dtype(float))
    shifts *= 1 if optics.detector_pixel is None else np.divide(optics.detector_pixel, optics.pixel)
    return shifts - shifts.min(axis=0)


def _matches(magnitudes: np.ndarray, valid: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return pairs of frames, the step from the first to the second, and how far its correlation stands out."""
    from scipy import fft  # Slow to import.

    sides = np.array(magnitudes.shape[1:])
    spectra = fft.rfft2((magnitudes - magnitudes.mean(axis=0)) * valid, 2 * sides)
    power = np.mean(abs(spectra) ** 2, axis=0)
    if not power.any():
        raise ValueError("All frames are the same, so nothing has moved. Check the file.")
    spectra /= np.sqrt(power + _WHITENING_FLOOR * power.mean())

    def match(first: int, second: int) -> tuple[np.ndarray, float]:
        correlation = fft.irfft2(spectra[first] * spectra[second].conj())
        peak = np.unravel_index(correlation.argmax(), correlation.shape)
        return (peak + sides) % (2 * sides) - sides, correlation[peak] / correlation.std()

    pairs = [(i, j) for i in range(len(spectra)) for j in range(i + 1, min(i + 1 + _NEIGHBOURS, len(spectra)))]
    steps, strengths = zip(*(match(*pair) for pair in pairs), strict=True)
    return np.array(pairs), np.array(steps), np.array(strengths)


def _consensus(pairs: np.ndarray, steps: np.ndarray, strengths: np.ndarray, count: int) -> np.ndarray:
    """Join the frames by their strongest matches, and then average over all the pairs that agree with those."""
    from scipy.sparse import coo_array, csgraph

    def fitted(used: np.ndarray) -> np.ndarray:
        differences = np.diff(np.eye(count)[pairs[used]], axis=1)[:, 0]
        return np.linalg.lstsq(differences * strengths[used, None], steps[used] * strengths[used, None])[0]

    tree = csgraph.minimum_spanning_tree(coo_array((-strengths, pairs.T.astype(np.int32)), (count, count))).toarray()
    shifts = fitted(tree[tuple(pairs.T)] != 0)
    agree = abs(np.diff(shifts[pairs], axis=1)[:, 0] - steps).max(axis=1) <= _AGREEMENT
    if (partners := np.bincount(pairs[agree].ravel(), minlength=count)).min() < _LEAST_PARTNERS:
        raise ValueError(
            f"The speckle of frame {partners.argmin()} matches too few others to tell where the mask was. "
            "Move it in smaller steps, or leave that frame out."
        )
    return fitted(agree)
