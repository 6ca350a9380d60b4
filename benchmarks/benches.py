"""Problems with physical optics, from the NumPy benches and from the measured beads. The tests use them too."""

from pathlib import Path

import numpy as np
import numpy_bench as bench
from scipy import ndimage

import pumjax as pj

PHOTONS = 1e4
BEADS = {"wavelength": 532e-9, "pixel": 6.5e-6}


def plate(
    rng: np.random.Generator, period: float, image: str = "camera", side: int = 48, detector: int = 160
) -> tuple[pj.Problem, np.ndarray]:
    """A non-negative object, with detail finer than the pixelated plate on it, in a lens's far field."""
    truth, design = pj.simulate.image(image, side * bench.FINE), bench.phases(rng, (side, side))
    made = design * bench.phases(rng, design.shape, 0.3)
    light = bench.far_field(bench.finer(made) * truth, period, (detector, detector))
    optics = pj.FarField(633e-9, period * 32e-6 * 5.5e-6 / 633e-9, 32e-6, 5.5e-6, pixelated=True)
    y = bench.counted(rng, light, PHOTONS * side**2)
    options = {"origin": "center", "delta": 0.3, "constraint": pj.NonNegative(), "optics": optics}
    return pj.Problem.from_intensities(y, design, **options), bench.binned(truth)


def slm(
    rng: np.random.Generator, detector_pixel: float = 8e-6, detector: int = 128, side: int = 64, distance: float = 12e-3
) -> tuple[pj.Problem, np.ndarray]:
    """A smooth complex object under six SLM frames of 2x2 superpixels, in the near field."""
    truth, masks = (
        bench.smooth_object(rng, side, bench.FINE),
        bench.finer(bench.phases(rng, (6, side // 2, side // 2)), 2),
    )
    lengths = (633e-9, distance, 8e-6, detector_pixel)
    y = bench.counted(rng, bench.near_field(bench.finer(masks) * truth, *lengths, (detector,) * 2), PHOTONS * side**2)
    optics = pj.NearField(*lengths, pixelated=True)
    return pj.Problem.from_intensities(y, masks, origin="center", optics=optics), bench.binned(truth)


def beads(path: Path, frames: slice) -> pj.Problem:
    """Some of the measured holograms, which have no mask."""
    data = np.load(path)
    optics = pj.NearField(distance=data["distances"][frames], **BEADS)
    return pj.Problem.from_intensities(data["frames"][frames], None, origin="center", optics=optics)


def bead_scores(path: Path, f: np.ndarray) -> tuple[float, float]:
    """Correlate the predicted odd frames with the measured ones, and the fine phase with the authors' reference."""
    data, f = np.load(path), np.asarray(f)
    lengths = (BEADS["pixel"], BEADS["pixel"], (256, 256))
    predicted = [bench.near_field(f, BEADS["wavelength"], z, *lengths, fine=1) for z in data["distances"][1::2]]
    margin = (len(f) - 256) // 2

    def detail(field: np.ndarray) -> np.ndarray:
        phase = np.angle(field * field.mean().conj())
        return (phase - ndimage.gaussian_filter(phase, 12))[16:-16, 16:-16].ravel()

    ours = detail(f[margin : margin + 256, margin : margin + 256])
    frames = np.corrcoef(np.ravel(predicted), data["frames"][1::2].ravel())[0, 1]
    return float(frames), float(np.corrcoef(ours, detail(data["reference"]))[0, 1])
