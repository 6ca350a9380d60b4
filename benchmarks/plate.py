"""Frames measured through a random phase plate, beside an interferometer and plain speckle tracking.

The data are by Congli Wang, Qiang Fu, Xiong Dun and Wolfgang Heidrich (Scientific Reports 9, 13795 (2019), CC BY-NC-SA
4.0). PUMJAX_DATA names the folder that holds them in measured/plate.
"""

import itertools
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from common import header, main, row
from numpy_bench import finer, near_field, phases, smooth_object
from scipy import fft, ndimage
from series_bench import gentle_plate
from skimage.restoration import unwrap_phase

import pumjax as pj

WAVELENGTH, DISTANCE, PIXEL, MAGNIFICATION, INDEX = 591e-9, 1.43e-3, 6.45e-6, 20, 1.46
SPREAD = WAVELENGTH * DISTANCE / PIXEL**2
LENS_RADIUS = 60e-6  # A paraboloid is fitted within this distance of a lens's middle.
SEED = 2020  # No default was tuned on draws from this seed.
WINDOW = 6  # Pixels, of the Gaussian over which a speckle's shift is found.


def tracked_shift(frame: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """Return the speckle's shift along rows and columns, by local least squares with a local gain."""
    frame, empty = (x / ndimage.gaussian_filter(x, WINDOW) for x in (1.0 * frame, 1.0 * empty))
    mean, waves = fft.fft2((frame + empty) / 2), np.meshgrid(*map(fft.fftfreq, frame.shape), indexing="ij")
    slopes = np.array([fft.ifft2(2j * np.pi * k * mean).real for k in waves])
    normal = ndimage.gaussian_filter(slopes[:, None] * slopes[None], WINDOW, axes=(-2, -1))
    right = ndimage.gaussian_filter(slopes * (empty - frame), WINDOW, axes=(-2, -1))
    return np.linalg.solve(normal.transpose(2, 3, 0, 1), right.transpose(1, 2, 0)[..., None])[..., 0].transpose(2, 0, 1)


def predicted_shift(phase: np.ndarray) -> np.ndarray:
    """Return the shift that a phase gives the speckle, over the same window."""
    return ndimage.gaussian_filter(np.array(np.gradient(phase)), WINDOW, axes=(-2, -1)) * SPREAD / (2 * np.pi)


def tracked_phase(frame: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """Return the phase whose slope fits the tracked shift best."""
    slope = tracked_shift(frame, empty) * 2 * np.pi / SPREAD
    rows, columns = (slope[0, 1:] + slope[0, :-1]) / 2, (slope[1, :, 1:] + slope[1, :, :-1]) / 2
    divergence = np.diff(rows, axis=0, prepend=0, append=0) + np.diff(columns, axis=1, prepend=0, append=0)
    laplacian = np.add.outer(*(2 * np.cos(np.pi * np.arange(n) / n) - 2 for n in frame.shape))
    laplacian[0, 0] = np.inf
    return fft.idctn(fft.dctn(divergence) / laplacian)


def paraboloid(height: np.ndarray, pixel: float, middle: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the radius of curvature of the lens near ``middle``, and the pixel of its top."""
    y, x = (np.indices(height.shape) - np.reshape(middle, (2, 1, 1))) * pixel
    inside = (np.hypot(y, x) < LENS_RADIUS) & np.isfinite(height)
    terms = np.stack([y**2 + x**2, y * LENS_RADIUS, x * LENS_RADIUS, np.full_like(y, LENS_RADIUS**2)])[:, inside]
    curve, *slope, _ = np.linalg.lstsq(terms.T, height[inside])[0]
    return -0.5 / curve, middle - np.array(slope) * LENS_RADIUS / (2 * curve * pixel)


def _folder() -> Path:
    return Path(os.environ["PUMJAX_DATA"]) / "measured/plate"


def frames_of(name: str) -> list[np.ndarray]:
    """Return a sample's frame and its empty one."""
    return [tifffile.imread(_folder() / f"{name}{part}.tif") for part in ("", "-empty")]


def _reconstruct(name: str) -> np.ndarray:
    """Run the command with an empty cache, print what it cost, and return the channels of its stack."""
    lengths = f"--near-field --wavelength {WAVELENGTH} --distance {DISTANCE} --pixel {PIXEL}"
    options = f"{lengths} --index {INDEX} --magnification {MAGNIFICATION} -o result.tif --json --no-cache"
    files = [_folder() / f"{name}.tif", "--empty", _folder() / f"{name}-empty.tif"]
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        command = [sys.executable, "-m", "pumjax", "reconstruct", *files, *options.split()]
        facts = json.loads(subprocess.run(command, cwd=folder, check=True, capture_output=True).stdout)
        header("s", "peak memory (GB)", "steps", "residual", "finest period", "estimated error", "verdict")
        cost = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
        row(*cost, *(facts[key] for key in ("iterations", "residual", "finest_period", "error_estimate", "verdict")))
        return tifffile.imread(Path(folder, "result.tif"))


def whole_lenses(height: np.ndarray, pixel: float) -> list[tuple[float, np.ndarray]]:
    """Return the `paraboloid` of each lens whose fitted part lies inside the map."""
    reach, found = LENS_RADIUS / pixel, []
    stride = max(int(reach / 15), 1)
    coarse = ndimage.median_filter(np.nan_to_num(height[::stride, ::stride], nan=np.nanmedian(height)), 3)
    bulge = -ndimage.gaussian_laplace(coarse - coarse.mean(), reach / stride / 1.5, mode="nearest")
    for middle in stride * np.argwhere((bulge == ndimage.maximum_filter(bulge, int(2 * reach / stride))) & (bulge > 0)):
        for _ in range(4):
            radius, middle = paraboloid(height, pixel, middle)
        if radius > 0 and (middle > reach).all() and (middle < np.array(height.shape) - reach).all():
            found.append((radius, middle))
    return found


def profile(height: np.ndarray, pixel: float, middle: np.ndarray) -> np.ndarray:
    """Return a lens's height in rings 1 µm apart, about its mean. The two instruments saw the array at other angles."""
    radii, angles = np.arange(0, LENS_RADIUS, 1e-6), np.linspace(0, 2 * np.pi, 180, endpoint=False)
    places = middle[:, None, None] + np.array([np.outer(radii, f(angles)) for f in (np.cos, np.sin)]) / pixel
    rings = np.nanmean(ndimage.map_coordinates(height, places, order=1), axis=1)
    return rings - np.average(rings, weights=radii)


def interferometer() -> tuple[np.ndarray, np.ndarray]:
    """Return the radius of each lens in the interferometer's map, and their median `profile`."""
    with np.load(_folder() / "interferometer.npz") as file:
        height, pixel = file["height"].astype(float), float(file["pixel"])
    found = whole_lenses(height, pixel)
    return np.array([one[0] for one in found]), np.median([profile(height, pixel, one[1]) for one in found], axis=0)


def lenses() -> None:
    """each whole microlens: its radius of curvature, and the rms difference of its profile from the interferometer's"""
    ours, pixel = _reconstruct("lenses")[3] * 1e-9, PIXEL / MAGNIFICATION
    began = time.perf_counter()
    tracked = tracked_phase(*frames_of("lenses")) * WAVELENGTH / (2 * np.pi * (INDEX - 1))
    print(f"\nSpeckle tracking took {time.perf_counter() - began:.2g} s.")
    radii, reference = interferometer()
    median, sag = 1e3 * np.median(radii), 1e9 * np.ptp(reference)
    print(
        f"The interferometer has {len(radii)} whole lenses, with a median of {median:.2f} mm and a sag of {sag:.0f} nm."
    )
    header("lens at", "radius (mm)", "height (nm)", "tracking: radius (mm)", "tracking: height (nm)")
    for _, middle in whole_lenses(ours, pixel):
        cells = []
        for height in (ours, tracked):
            difference = profile(height, pixel, middle) - reference
            rms = np.sqrt(np.average(difference**2, weights=np.arange(len(difference))))
            cells += [f"{1e3 * paraboloid(height, pixel, middle)[0]:.3f}", 1e9 * rms]
        row(tuple(middle.round().astype(int).tolist()), *cells)


def cells() -> None:
    """the correlation of the speckle's predicted shift with the tracked one"""
    inner = (slice(None), *[slice(3 * WINDOW, -3 * WINDOW)] * 2)
    predicted, tracked = predicted_shift(_reconstruct("cells")[1])[inner], tracked_shift(*frames_of("cells"))[inner]
    header("along rows", "along columns")
    row(*(np.corrcoef(a.ravel(), b.ravel())[0, 1] for a, b in zip(predicted, tracked, strict=True)))


def _hill(rng: np.random.Generator, side: int, turns: float) -> np.ndarray:
    y, x = (np.indices((side, side)) - side / 2 + rng.uniform(-10, 10, (2, 1, 1))) / 50
    return np.exp(2j * np.pi * turns * np.exp(-(y**2) - x**2))


def simulated() -> None:
    """one frame and an empty one of 128x128 pixels and 1e4 photons each, behind a wider plate: medians of 5 draws"""
    plates = {"gentle": gentle_plate, "independent cells of 2x2": lambda rng, shape: finer(phases(rng, (96, 96)), 2)}
    objects = {
        "a hill of 1 turn": lambda rng: _hill(rng, 192, 1),
        "a hill of 3 turns": lambda rng: _hill(rng, 192, 3),
        "a hill of 8 turns": lambda rng: _hill(rng, 192, 8),
        "absorbing, grain of 12 pixels": lambda rng: smooth_object(rng, 192, grain=12),
        "absorbing, grain of 4 pixels": lambda rng: smooth_object(rng, 192, grain=4),
    }
    header("plate", "object", "error", "estimate", "good", "over 20% and good", "tracking: phase error (rad)", "ours")
    for (plate, draw_plate), (name, draw_object) in itertools.product(plates.items(), objects.items()):
        runs = []
        for rng in np.random.default_rng(SEED).spawn(5):
            f, mask = draw_object(rng), draw_plate(rng, (192, 192))
            light = near_field(np.array([mask * f, mask]), WAVELENGTH, DISTANCE, PIXEL, PIXEL, (128, 128), fine=1)
            (frame, empty), truth = rng.poisson(1e4 * light), f[32:-32, 32:-32]
            options = {"origin": "center", "free_modulus": True, "optics": pj.NearField(WAVELENGTH, DISTANCE, PIXEL)}
            result = pj.solve(pj.Problem.from_intensities(frame, pj.UnknownMask(), empty=empty, **options))
            found = np.asarray(result.object)[np.asarray(result.lit)].reshape(truth.shape)
            phases_found = tracked_phase(frame, empty), pj.unwrapped_phase(result, level=False)
            missed = [np.std(one - unwrap_phase(np.angle(truth))) for one in phases_found]
            runs.append(
                (pj.relative_error(found, truth), result.error_estimate, *missed, result.verdict == pj.Verdict.GOOD)
            )
        (error, estimate, *missed, _), (errors, *_, good) = np.median(runs, axis=0), np.transpose(runs)
        row(plate, name, f"{error:.1%}", f"{estimate:.1%}", int(good.sum()), int(good[errors > 0.2].sum()), *missed)


if __name__ == "__main__":
    main(__doc__, (lenses, cells, simulated))
