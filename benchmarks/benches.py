"""Problems with physical optics, from the NumPy benches and from the measured beads. The tests use them too."""

from pathlib import Path
from typing import Any

import numpy as np
import numpy_bench as bench
from scipy import ndimage
from skimage import data, transform

import pumjax as pj

PHOTONS = 1e4
FOCAL_STACK = "psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif"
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


def picture(name: str, side: int) -> np.ndarray:
    """One of pumjax's test images, or one of scikit-image's that no default was tuned on: coins, moon, text, brick."""
    if name in ("camera", "phantom", "astronaut"):
        return pj.simulate.image(name, side)
    return transform.resize(getattr(data, name)(), (side, side), anti_aliasing=True).astype(np.float32)


def ideal(
    rng: np.random.Generator,
    truth: np.ndarray,
    errors: np.ndarray,
    delta: Any,
    photons: float = PHOTONS,
    **options: Any,
) -> pj.Problem:
    """The paper's bench. An object that is complex and has no prior gets a second pattern, without a mask."""
    design = bench.phases(rng, truth.shape)[None]
    made, delta = design * np.exp(1j * np.pi * errors), [delta]
    if np.iscomplexobj(truth) and "prior" not in options:
        design, made = (np.concatenate([x, np.ones_like(x)]) for x in (design, made))
        delta.append(0)
    light = abs(np.fft.fft2(made * truth, [2 * n for n in truth.shape], norm="ortho")) ** 2
    y = bench.counted(rng, light, photons * truth.size) if photons else light
    constraint = pj.Unconstrained() if np.iscomplexobj(truth) else pj.NonNegative()
    return pj.Problem.from_intensities(y, design, origin="corner", delta=delta, constraint=constraint, **options)


def dim(rng: np.random.Generator, read_noise: float, side: int = 64) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return dark-subtracted counts that are mostly read noise, their four smooth masks, and the object."""
    fields = ndimage.gaussian_filter(rng.normal(size=(4, side, side)), (0, 3, 3))
    masks, truth = np.exp(2j * fields / fields.std()), 40 * bench.smooth_object(rng, side)
    light = abs(np.fft.fft2(masks * truth, (2 * side,) * 2, norm="ortho")) ** 2
    return rng.poisson(light) + rng.normal(0, read_noise, light.shape), masks, truth


def moved_plate(
    rng: np.random.Generator, delta: float, positions: int = 4, photons: float = 0, side: int = 64, span: int = 16
) -> tuple[pj.Problem, np.ndarray]:
    """An unconstrained object behind one plate, at irregular positions that span ``span`` pixels."""
    truth, design = picture("camera", side) * bench.phases(rng, (side,) * 2), bench.phases(rng, (side + span,) * 2)
    made = design * bench.phases(rng, design.shape, delta)
    shifts = np.transpose([rng.permutation([0, span, *rng.choice(range(1, span), positions - 2, False)]) for _ in "yx"])
    waves = [made[row:, column:][:side, :side] * truth for row, column in shifts]
    light = abs(np.fft.fft2(waves, (2 * side,) * 2, norm="ortho")) ** 2
    y = bench.counted(rng, light, photons * side**2) if photons else light
    return pj.Problem.from_intensities(y, design, origin="corner", delta=delta, mask_shifts=shifts), truth


def pupil() -> tuple[np.ndarray, np.ndarray]:
    """Return the focal stack's defocus masks and its support. Lengths are in nanometres."""
    k = np.fft.fftshift(np.fft.fftfreq(256, 130))[72:184]
    square, depths = k[:, None] ** 2 + k**2, 300 * np.arange(-12, 13)[:, None, None]
    return np.exp(2j * np.pi * np.sqrt(np.maximum(520.0**-2 - square, 0)) * depths), square <= (0.85 / 520) ** 2


def focal_stack(path: Path, first: int = 0, **options: Any) -> pj.Problem:
    """Every other plane of the measured focal stack, less the camera's offset."""
    frames, (masks, support) = pj.io.read_array(path)[first::2] - 244.0, pupil()
    return pj.Problem.from_intensities(frames, masks[first::2], origin="center", support=support, **options)


def focal_score(path: Path, f: np.ndarray, instrument: pj.Instrument | None = None) -> float:
    """Correlate the predicted odd planes with the measured ones."""
    predicted = _through(focal_stack(path, 1), instrument or pj.Instrument(), f)
    return float(np.corrcoef(predicted.ravel(), pj.io.read_array(path)[1::2].ravel())[0, 1])


def _through(problem: pj.Problem, instrument: pj.Instrument, f: np.ndarray) -> np.ndarray:
    """Predict other frames on a calibrated instrument. Their exposures are unknown."""
    problem = problem.with_instrument(instrument.with_numbers({"exposure": None}))
    return np.fft.fftshift(pj.predict_intensities(problem, f), (1, 2))


def beads(path: Path, frames: slice) -> pj.Problem:
    """Some of the measured holograms, which have no mask."""
    file = np.load(path)
    optics = pj.NearField(distance=file["distances"][frames], **BEADS)
    return pj.Problem.from_intensities(file["frames"][frames], None, origin="center", optics=optics)


def bead_scores(path: Path, f: np.ndarray, instrument: pj.Instrument | None = None) -> tuple[float, float]:
    """Correlate the predicted odd frames with the measured ones, and the fine phase with the authors' reference."""
    file, f = np.load(path), np.asarray(f)
    lengths = (BEADS["pixel"], BEADS["pixel"], (256, 256))
    predicted = [bench.near_field(f, BEADS["wavelength"], z, *lengths, fine=1) for z in file["distances"][1::2]]
    if instrument is not None:
        predicted = _through(beads(path, slice(1, 11, 2)), instrument, f)
    margin = (len(f) - 256) // 2

    def detail(field: np.ndarray) -> np.ndarray:
        phase = np.angle(field * field.mean().conj())
        return (phase - ndimage.gaussian_filter(phase, 12))[16:-16, 16:-16].ravel()

    ours = detail(f[margin : margin + 256, margin : margin + 256])
    frames = np.corrcoef(np.ravel(predicted), file["frames"][1::2].ravel())[0, 1]
    return float(frames), float(np.corrcoef(ours, detail(file["reference"]))[0, 1])
