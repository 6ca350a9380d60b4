"""Random draws of every kind of bench, many of them hard or wrongly described. All frames are made in plain NumPy."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import benches
import defects
import light_bench
import numpy as np
import numpy_bench as bench
import scan_bench
import series_bench
from common import CLASSES
from light_bench import DETECTOR_PIXEL, PIXEL, WAVELENGTH, focal_length
from scipy import ndimage

import pumjax as pj

SIDE = 32
_SHAPE = (SIDE, SIDE)
_DEFECTS = {"background": 0.3, "blur": 0.5, "defocus": 1.0, "distance": 0.02, "center": 1.0}  # The largest of each.
Random = np.random.Generator


class Draw(NamedTuple):
    """A problem and its truth."""

    problem: pj.Problem
    truth: np.ndarray
    exact: bool = False
    """Whether the frames have no noise."""
    method: str = "joint"


def _object(rng: Random, is_complex: bool) -> np.ndarray:
    kind, f = rng.choice(["picture", "binary", "sparse"], p=[0.6, 0.25, 0.15]), series_bench.picture(rng, SIDE)
    if kind == "sparse":
        f, count = np.zeros(_SHAPE), int(10 ** rng.uniform(0.7, 2.5))
        f.flat[rng.choice(f.size, count, False)] = rng.uniform(0.3, 1, count)
    elif kind == "binary":
        f = 1.0 * (ndimage.gaussian_filter(rng.normal(size=_SHAPE), rng.uniform(0, 3), mode="wrap") > 0)
    if not is_complex:
        return f
    return f * (bench.phases(rng, _SHAPE) if rng.random() < 0.5 else bench.smooth_object(rng, SIDE))


def _photons(rng: Random) -> float:
    return 0 if rng.random() < 0.08 else 10 ** rng.uniform(2, 5)


def _plain(rng: Random, truth: np.ndarray, design: np.ndarray, errors: Any, **options: Any) -> Draw:
    """A stack of masks before a plain FFT."""
    light = abs(np.fft.fft2(design * np.exp(1j * np.pi * errors) * truth, (2 * SIDE,) * 2, norm="ortho")) ** 2
    y = bench.counted(rng, light, photons * truth.size) if (photons := _photons(rng)) else light
    options = {"constraint": CLASSES["unconstrained" if np.iscomplexobj(truth) else "nonnegative"]} | options
    return Draw(pj.Problem.from_intensities(y, design + 0j, origin="corner", **options), truth, not photons)


def _paper(rng: Random, truth: np.ndarray, design: np.ndarray, errors: np.ndarray, delta: Any, **options: Any) -> Draw:
    """One mask, and for a complex object a second pattern with none."""
    if not np.iscomplexobj(truth):
        return _plain(rng, truth, design[None], errors, delta=[delta], **options)
    return _plain(
        rng, truth, np.stack([design, 1 + 0 * design]), np.stack([errors, 0 * errors]), delta=[delta, 0], **options
    )


def _bounded(rng: Random, delta: float, told: Any, may_be_complex: bool = True, **options: Any) -> Draw:
    truth = _object(rng, may_be_complex and rng.random() < 0.5)
    return _paper(rng, truth, bench.phases(rng, _SHAPE), rng.uniform(-delta, delta, _SHAPE), told, **options)


def _true_bound(rng: Random) -> Draw:
    return _bounded(rng, delta := min(rng.uniform(0, 1.05), 1), delta)


def _wrong_bound(rng: Random) -> Draw:
    return _bounded(rng, delta := rng.uniform(0.1, 0.6), min(delta * 2 ** rng.uniform(-1.5, 1.5), 1))


def _no_bound(rng: Random) -> Draw:
    truth, law = _object(rng, rng.random() < 0.5), rng.choice(["even", "gaussian", "heavy", "smooth", "dead"])
    return _paper(
        rng, truth, bench.phases(rng, _SHAPE), bench.mask_errors(rng, _SHAPE, law, rng.uniform(0, 0.35)), "auto"
    )


def _weak_mask(rng: Random) -> Draw:
    """Smooth masks or a narrow range of phases, before objects of all the paper's classes."""
    kind, truth = rng.choice(list(CLASSES)), series_bench.picture(rng, SIDE)
    factors = {"sector": np.exp(0.5j * np.pi * rng.random(_SHAPE)), "unconstrained": bench.phases(rng, _SHAPE)}
    truth = truth * (factors | {"real": rng.choice([-1, 1], _SHAPE), "nonnegative": 1})[kind]
    phase = np.angle(ndimage.gaussian_filter(bench.phases(rng, _SHAPE), rng.choice([0, 2])))
    delta = rng.uniform(0.05, 0.49 if kind == "real" else 0.8)
    errors = rng.uniform(-delta, delta, _SHAPE)
    design = np.exp(1j * (rng.choice([1, rng.uniform(0.15, 1)]) * phase - np.pi * errors))
    return _paper(rng, truth, design, errors, delta, constraint=CLASSES[kind])


def _papers_method(rng: Random) -> Draw:
    """It often stalls near the twin of a real object, if the mask's phases are narrow."""
    truth, width = series_bench.picture(rng, SIDE), rng.uniform(0.1, 1)
    errors = rng.uniform(-(delta := width * rng.uniform(0.05, 1)), delta, _SHAPE)
    design = bench.phases(rng, _SHAPE, width) * np.exp(-1j * np.pi * errors)
    return _paper(rng, truth, design, errors, delta)._replace(method="drer")


def _prior(rng: Random) -> Draw:
    if rng.random() < 0.6:
        return _bounded(rng, delta := rng.uniform(0, 0.6), delta, False, prior=pj.Smooth())
    truth, delta = bench.smooth_object(rng, SIDE, grain=rng.uniform(1, 5)), rng.choice([0, rng.uniform(0, 0.3)])
    errors = rng.uniform(-delta, delta, _SHAPE)
    return _plain(rng, truth, bench.phases(rng, (1, *_SHAPE)), errors, delta=[delta], prior=pj.Smooth())


def _amplitude_masks(rng: Random) -> Draw:
    count = rng.choice([1, 4])
    truth, masks = _object(rng, count > 1), rng.random((count, *_SHAPE)) < rng.uniform(0.4, 0.8)
    is_lit = (masks * truth).any(axis=(1, 2)).all()  # A frame with no light at all would be refused.
    return _plain(rng, truth, masks, 0) if is_lit else _amplitude_masks(rng)


def _repeated_masks(rng: Random) -> Draw:
    """Four exposures through one mask, through two, or through masks that barely differ."""
    masks = np.resize(bench.phases(rng, (rng.choice([1, 2]), *_SHAPE)), (4, *_SHAPE))
    return _plain(
        rng, _object(rng, True), masks * bench.phases(rng, masks.shape, rng.choice([0, 0.2 * rng.random()])), 0
    )


def _read_noise(rng: Random) -> Draw:
    y, masks, truth = benches.dim(rng, 10 ** rng.uniform(0, 2), SIDE)
    return Draw(pj.Problem.from_intensities(y, masks, origin="corner"), truth)


def _finer_far_field(rng: Random) -> Draw:
    return Draw(*benches.plate(rng, rng.uniform(60, 90), rng.choice(["camera", "phantom", "astronaut"]), 24, 96))


def _finer_near_field(rng: Random) -> Draw:
    """Six SLM frames of a complex object, or one frame of a picture behind a plate with errors."""
    if rng.random() < 0.5:
        return Draw(*benches.slm(rng, detector=48, side=24, distance=rng.uniform(1.5e-3, 4e-3)))
    truth = ndimage.gaussian_filter(0.15 + series_bench.picture(rng, 24 * bench.FINE), 2)
    design, distance = bench.phases(rng, (12, 12)), rng.uniform(1.5e-3, 3e-3)
    made = bench.finer(
        design * np.exp(1j * np.pi * rng.uniform(0, 0.12) * rng.normal(size=design.shape)), 2 * bench.FINE
    )
    y = bench.counted(rng, bench.near_field(made * truth, WAVELENGTH, distance, PIXEL, PIXEL, (48, 48)), 1e4 * 24**2)
    options = {
        "delta": "auto",
        "constraint": pj.NonNegative(),
        "optics": pj.NearField(WAVELENGTH, distance, PIXEL, pixelated=True),
    }
    return Draw(pj.Problem.from_intensities(y, bench.finer(design, 2), origin="center", **options), bench.binned(truth))


def _untold_defect(rng: Random) -> Draw:
    size = 10 ** rng.uniform(-1.3, 0)
    if rng.random() < 0.3:
        planted = [{"phase_depth": 1 - 0.3 * size}, {"crosstalk": 0.25 + 0.3 * size}][rng.integers(2)]
        return Draw(*defects.slm(rng, planted, SIDE)[:2])
    name = rng.choice(list(_DEFECTS))
    value = _DEFECTS[name] * (size**0.25 if name == "blur" else size)  # Whole pixels barely feel a small blur.
    planted = {name: 1 + value if name == "distance" else (value, 0) if name == "center" else value}
    return Draw(*defects.plate(rng, planted, SIDE, rng.choice(["camera", "phantom", "astronaut"]))[:2])


def _in_units_of(truth: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Scale counts as the far field of this object behind a phase mask."""
    return frames * np.sum(abs(truth) ** 2) / frames.sum()


def _bandwidth(rng: Random) -> Draw:
    """Half of the problems are not told of it."""
    width, told = rng.uniform(0.002, 0.04), rng.random() < 0.5
    scene = light_bench.broadband(rng, 0.04 if told else width, side=SIDE)
    optics = pj.FarField(WAVELENGTH, focal_length(2 * SIDE), PIXEL, DETECTOR_PIXEL, bandwidth=0.04 * WAVELENGTH)
    options = {"origin": "center", "delta": 0.3, "constraint": pj.NonNegative(), "optics": optics if told else None}
    return Draw(
        pj.Problem.from_intensities(_in_units_of(scene.truth, scene.frames)[None], scene.design[None], **options),
        scene.truth,
    )


def _wide_spectrum(rng: Random) -> Draw:
    """It washes out the finer speckle."""
    scene = light_bench.broadband(rng, width := rng.choice([0.11, 0.14]), side=24)
    optics = pj.FarField(WAVELENGTH, focal_length(48), PIXEL, DETECTOR_PIXEL, bandwidth=width * WAVELENGTH)
    options = {"origin": "center", "delta": 0.3, "constraint": pj.NonNegative(), "optics": optics}
    frames = _in_units_of(scene.truth, scene.frames)
    return Draw(pj.Problem.from_intensities(frames, scene.design, **options), scene.truth)


def _untold_pixels(rng: Random) -> Draw:
    """An SLM whose flat pixels the optics do not state."""
    problem, truth = benches.slm(rng, detector=48, side=24, distance=rng.uniform(1.5e-3, 4e-3))
    return Draw(dataclasses.replace(problem, optics=dataclasses.replace(problem.optics, pixelated=None)), truth)


def _gap(rng: Random) -> Draw:
    gap, mask_first = 10 ** rng.uniform(-4.3, -3), bool(rng.random() < 0.4)
    scene = light_bench.gap_in_far_field(rng, "nonnegative", gap, delta := rng.uniform(0, 0.35), mask_first, 24, 36)
    optics = pj.FarField(WAVELENGTH, focal_length(72), PIXEL, DETECTOR_PIXEL, gap=gap, mask_first=mask_first)
    options = {"delta": delta, "constraint": pj.NonNegative(), "support": scene.support, "optics": optics}
    return Draw(pj.Problem.from_intensities(scene.frames, scene.design, origin="center", **options), scene.truth)


def _moved_plate(rng: Random) -> Draw:
    photons = _photons(rng)
    return Draw(*benches.moved_plate(rng, rng.uniform(0.05, 0.7), 4, photons, side=24, span=8), not photons)


def _through_beam(scan: light_bench.BeamScan, guess: Any, **options: Any) -> Draw:
    options |= {"origin": "center", "object_shifts": scan.shifts, "delta": 1, "free_modulus": True}
    problem = pj.Problem.from_intensities(scan.frames.astype(np.float32), guess, **options)
    return Draw(problem, scan.truth, bool(np.any(scan.frames % 1)))


def _unknown_beam(rng: Random) -> Draw:
    return _through_beam(scan_bench.mixed_scan(rng, str(rng.choice(scan_bench.BEAMS))), None)


def _periodic_object(rng: Random) -> Draw:
    """A smooth beam, under which the object's orders barely overlap."""
    scan = scan_bench.mixed_scan(rng, str(rng.choice(["flat", "gaussian"])))
    places, turn = np.indices(scan.truth.shape), rng.uniform(0, np.pi)
    along, across = np.tensordot([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]], places, 1)
    waves = np.cos(2 * np.pi * along / rng.uniform(4, 9)) + np.cos(2 * np.pi * across / rng.uniform(4, 9))
    truth = np.exp(1j * rng.uniform(0.2, 0.7) * waves) * scan.truth ** rng.uniform(0, 0.15)
    patches = [truth[y:, x:][: scan_bench.SIDE, : scan_bench.SIDE] for y, x in scan.shifts]
    light = np.fft.fftshift(abs(np.fft.fft2(scan.modes[0] * patches)) ** 2, (1, 2))
    counts = rng.poisson(light * 10 ** rng.uniform(5, 7) / light.sum((1, 2)).mean())
    return _through_beam(scan._replace(frames=counts, truth=truth), None)


def _modes(rng: Random) -> Draw:
    """A second mode with up to 30% of the light. Two thirds of the problems are not told of it."""
    scan, share = scan_bench.mixed_scan(rng, "speckled"), 10 ** rng.uniform(-2, -0.5)
    side, modes = scan_bench.SIDE, [scan.modes[0], light_bench.speckled_beam(rng, scan_bench.SIDE)]
    patches = np.array([scan.truth[y:, x:][:side, :side] for y, x in scan.shifts])
    light = sum(
        part * abs(np.fft.fft2(mode * patches)) ** 2 for mode, part in zip(modes, (1 - share, share), strict=True)
    )
    counts = rng.poisson(np.fft.fftshift(light, (1, 2)) * 1e6 / light.sum((1, 2)).mean())
    guess = modes[0] + 0.5 * light_bench.speckled_beam(rng, side)
    return _through_beam(scan._replace(frames=counts), guess, modes=1 + int(rng.random() < 1 / 3))


def _series(rng: Random) -> Draw:
    """Nothing is known of the mask."""
    kind, with_empty = [("pictures", False), ("binary", True), ("complex", True)][rng.integers(3)]
    frames, empty, objects, _ = series_bench.series(rng, kind, side=SIDE, photons=10 ** rng.uniform(2.5, 4.5))
    options = {
        "origin": "center",
        "series": True,
        "constraint": CLASSES["unconstrained" if kind == "complex" else "nonnegative"],
    }
    frames, empty = (frames, empty) if with_empty else (_in_units_of(objects, frames), None)
    return Draw(pj.Problem.from_intensities(frames, pj.UnknownMask(_SHAPE), empty=empty, **options), objects)


def _moving_diffuser(rng: Random) -> Draw:
    scan = scan_bench.diffuser_scan(rng, 0, rng.choice([0, 2]), side=24, span=12, distance=2.5e-3)
    options = {"origin": "center", "mask_shifts": scan.shifts, "optics": pj.NearField(WAVELENGTH, 2.5e-3, PIXEL)}
    return Draw(pj.Problem.from_intensities(scan.frames, pj.UnknownMask((36, 36)), **options), scan.truth)


def _plate_on_camera(rng: Random) -> Draw:
    """One frame and an empty one of a smooth object, behind a plate that is wider than the camera."""
    f, plate = bench.smooth_object(rng, 128, grain=rng.uniform(5, 16)), series_bench.gentle_plate(rng, (128, 128))
    lengths = 591e-9, 1.43e-3, 6.45e-6
    frame, empty = rng.poisson(1e4 * bench.near_field(np.array([plate * f, plate]), *lengths, lengths[2], (64, 64), 1))
    options = {"origin": "center", "free_modulus": True, "optics": pj.NearField(*lengths)}
    problem = pj.Problem.from_intensities(frame, pj.UnknownMask(), empty=empty, **options)
    return Draw(problem, f[32:-32, 32:-32])


FAMILIES: dict[str, tuple[Callable[[Random], Draw], int]] = {
    "True bound": (_true_bound, 8),
    "Wrong bound": (_wrong_bound, 7),
    "No bound": (_no_bound, 7),
    "Weak mask": (_weak_mask, 7),
    "Narrow mask, the paper's method": (_papers_method, 4),
    "Prior": (_prior, 7),
    "Amplitude masks": (_amplitude_masks, 5),
    "Repeated masks": (_repeated_masks, 5),
    "Read noise": (_read_noise, 3),
    "Far field, four times finer": (_finer_far_field, 3),
    "Near field, four times finer": (_finer_near_field, 3),
    "Flat pixels, untold": (_untold_pixels, 1),
    "Untold defect": (_untold_defect, 8),
    "Bandwidth, told or not": (_bandwidth, 4),
    "Wide spectrum": (_wide_spectrum, 2),
    "Gap, either first": (_gap, 4),
    "Moved plate": (_moved_plate, 5),
    "Unknown beam": (_unknown_beam, 4),
    "Periodic object, smooth beam": (_periodic_object, 2),
    "Modes, told or not": (_modes, 3),
    "Series with no design": (_series, 4),
    "Moving diffuser": (_moving_diffuser, 2),
    "Plate on a camera": (_plate_on_camera, 2),
}
"""Each kind of draw, and how many of a hundred are of it."""


def true_error(result: pj.Result, given: np.ndarray) -> float:
    """Return the relative error in the lit pixels, after the ambiguities that the result names and no others."""
    lit, found, named = np.asarray(result.lit), np.asarray(result.object, complex), result.ambiguities
    places, axes = np.indices(given.shape[-2:]), (-2, -1)

    def after(f: np.ndarray, truth: np.ndarray) -> float:
        for axis in (0, 1) * 3 * bool({"ramp", "drift"} & set(named)):
            line = np.sum(lit * f.conj() * truth, axis=1 - axis)
            slope = np.polyfit(np.arange(len(line)), np.unwrap(np.angle(line)), 1, w=np.sqrt(abs(line)))[0]
            f = f * np.exp(1j * slope * places[axis])
        overlap = np.sum(lit * f.conj() * truth, axes, keepdims=True)
        f = f * np.exp(1j * np.angle(overlap))
        if "factor" in named:
            f = f * abs(overlap).sum() / np.sum(lit * abs(f) ** 2)
        return float(np.linalg.norm(lit * (f - truth)) / np.linalg.norm(lit * truth))

    if "shift" not in named:
        return min(after(f, given) for f in [found, *[found[..., ::-1, ::-1].conj()] * bool(result.half_turn)])
    return scan_bench.least_over_shifts(lambda truth: after(found, truth), given, reach=6)
