"""Frames measured through a random phase plate, beside an interferometer and plain speckle tracking.

The data are by Congli Wang, Qiang Fu, Xiong Dun and Wolfgang Heidrich (Scientific Reports 9, 13795 (2019), CC BY-NC-SA
4.0). PUMJAX_DATA names the folder that holds them in measured/plate.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import speckle_bench
import tifffile
from common import header, main, row
from scipy import fft, ndimage

import pumjax as pj

WAVELENGTH, DISTANCE, PIXEL, MAGNIFICATION, INDEX = 591e-9, 1.43e-3, 6.45e-6, 20, 1.46
SPREAD = WAVELENGTH * DISTANCE / PIXEL**2
FLAGS = "--near-field", "--wavelength", WAVELENGTH, "--distance", DISTANCE, "--pixel", PIXEL
FLAGS += "--index", INDEX, "--magnification", MAGNIFICATION
LENS_RADIUS = 60e-6  # A paraboloid is fitted within this distance of a lens's middle.
SEED = 2021  # No default was tuned on draws from this seed.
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


def reconstruct(*flags: object) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Run the command with an empty cache. Returns its report with the seconds and peak memory, and its last maps."""
    with tempfile.TemporaryDirectory() as folder:
        began, outputs = time.perf_counter(), ["-o", "result.tif", "--json", "--no-cache"]
        command = [sys.executable, "-m", "pumjax", "reconstruct", *map(str, flags), *outputs]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
            facts, usage = json.load(run.stdout), os.wait4(run.pid, 0)[2]
        facts |= {"s": time.perf_counter() - began, "GB": usage.ru_maxrss * 1024 / 1e9}
        with tifffile.TiffFile(Path(folder, "result.tif")) as file:
            labels = list(dict.fromkeys(file.imagej_metadata["Labels"]))
            return facts, dict(zip(labels, file.asarray(key=slice(-len(labels), None)), strict=True))


def _reconstruct(name: str, *flags: object) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    return reconstruct(_folder() / f"{name}.tif", "--empty", _folder() / f"{name}-empty.tif", *FLAGS, *flags)


def _cost(facts: dict[str, Any]) -> None:
    header("s", "peak memory (GB)", "steps", "finest period", "estimated error", "verdict")
    row(
        *(facts[key] for key in ("s", "GB", "iterations", "finest_period")),
        f"{facts['error_estimate']:.1%}",
        facts["verdict"],
    )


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
    facts, maps = _reconstruct("lenses")
    _cost(facts)
    ours, pixel = maps["height (nm)"] * 1e-9, PIXEL / MAGNIFICATION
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
    """the speckle's predicted shift beside the tracked one, and the optical path in the overlap of two crops"""
    inner, (facts, maps) = (slice(None), *[slice(3 * WINDOW, -3 * WINDOW)] * 2), _reconstruct("cells")
    _cost(facts)
    predicted, tracked = predicted_shift(maps["phase (rad)"])[inner], tracked_shift(*frames_of("cells"))[inner]
    rows, columns = (np.corrcoef(a.ravel(), b.ravel())[0, 1] for a, b in zip(predicted, tracked, strict=True))
    print(f"\nThe shifts correlate at {rows:.3f} along rows, and {columns:.3f} along columns.")
    header(
        "side of the crops",
        "pairs",
        "median difference (nm rms)",
        "largest",
        "the same less a plane: median",
        "largest",
    )
    frames, rng = frames_of("cells"), np.random.default_rng(SEED)

    def path(corner: np.ndarray, side: int) -> np.ndarray:
        frame, empty = (x[corner[0] :, corner[1] :][:side, :side] for x in frames)
        options = {"origin": "center", "empty": empty, "optics": pj.NearField(WAVELENGTH, DISTANCE, PIXEL)}
        return 1e9 * pj.optical_path(
            pj.solve(pj.Problem.from_intensities(frame, pj.UnknownMask(), **options), judge=False)
        )

    for side in (256, 512, 768):
        step = side // 4
        corners = rng.integers(np.array(frames[0].shape) - side - step, size=(6, 2))
        gaps = [path(at, side)[step:, step:] - path(at + step, side)[:-step, :-step] for at in corners]
        spreads = [np.nanstd(gap) for gap in gaps], [np.nanstd(speckle_bench.less_plane(gap)) for gap in gaps]
        row(side, len(gaps), *(float(summary(x)) for x in spreads for summary in (np.median, max)))


def large() -> None:
    """ten times the lenses' pixels, and series of their frame: each one command with an empty cache"""
    header("frames", "million pixels in each", "s", "peak memory (GB)")
    with tempfile.TemporaryDirectory() as folder:
        for count, tiles in ((1, (1, 1)), (1, (3, 3.34)), (4, (1, 1)), (40, (1, 1))):
            frames = frames_of("lenses")
            widths = [(0, round(side * (times - 1))) for side, times in zip(frames[0].shape, tiles, strict=True)]
            frame, empty = (np.pad(x, widths, "symmetric") for x in frames)
            tifffile.imwrite(f"{folder}/frames.tif", np.repeat(frame[None], count, 0), photometric="minisblack")
            tifffile.imwrite(f"{folder}/empty.tif", empty)
            facts = reconstruct(
                f"{folder}/frames.tif", "--empty", f"{folder}/empty.tif", *FLAGS, *["--series"] * (count > 1)
            )[0]
            row(count, frame.size / 1e6, facts["s"], facts["GB"])


def simulated() -> None:
    """300 benches of 64x64 pixels, made with waves in NumPy"""
    runs = []
    for draw in range(300):
        bench = speckle_bench.draw(np.random.default_rng([SEED, draw]))
        optics = pj.NearField(bench.wavelength, bench.distance, speckle_bench.PIXEL)
        problem = pj.Problem.from_intensities(
            bench.frames, pj.UnknownMask(), origin="center", empty=bench.empties, optics=optics
        )
        result = jax.device_get(pj.solve(problem))
        error = speckle_bench.phase_error(pj.unwrapped_phase(result), bench.phase)
        runs.append((bench.name, error, result.error_estimate / error, result.verdict == pj.Verdict.GOOD))
    names, errors, ratios, good = map(np.array, zip(*runs, strict=True))
    header("bench", "draws", "median error", "over 20%: good", "under 5%: good", "good: estimate within 2 times")
    for name in (*sorted(set(names)), "All"):
        own = (names == name) | (name == "All")
        tests = (errors > 0.2, good), (errors < 0.05, good), (good, abs(np.log2(ratios)) < 1)
        row(
            name,
            own.sum(),
            f"{np.median(errors[own]):.1%}",
            *(f"{(own & a & b).sum()} of {(own & a).sum()}" for a, b in tests),
        )


if __name__ == "__main__":
    main(__doc__, (lenses, cells, large, simulated))
