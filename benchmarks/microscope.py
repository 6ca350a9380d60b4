"""Fourier ptychography, simulated and measured.

The blood smear is by Pengming Song and Guoan Zheng (GPL-2.0). PUMJAX_DATA holds it in measured/microscope.
"""

import json
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import microscope_bench as bench
import numpy as np
import scipy.io
import tifffile
from common import header, main, row
from plate import reconstruct
from scipy import fft

import pumjax as pj

SEED, SMEAR_HEIGHT, WITHHELD = 2024, 91.54e-3, [3, 14, 19, 28, 34, 40, 46]  # No default was tuned on this seed.
LENGTHS = bench.WAVELENGTH, bench.NA, bench.PIXEL
FLAGS = "--wavelength", "532nm", "--na", 0.1, "--pixel", "1.845um"


def folder() -> Path:
    """Return where the measured files lie."""
    return Path(os.environ["PUMJAX_DATA"]) / "measured/microscope"


def smear() -> tuple[np.ndarray, np.ndarray]:
    """Return the middle of the first 81 magnitudes, and their LEDs' rows and columns."""
    y = np.moveaxis(scipy.io.loadmat(folder() / "bloodsmear_green.mat")["imlow_HDR"], 2, 0)
    leds = 1e-3 * np.loadtxt(folder() / "leds.csv", delimiter=",", skiprows=1)[:, ::-1]
    return y[:81, 32:96, 32:96].astype(np.float32), leds[:81]


def score(f: np.ndarray, pupil: np.ndarray, shift: Any = 0) -> float:
    """Return how well an object and a pupil predict the smear's withheld frames, with these tangents added."""
    (y, leds), side = smear(), len(pupil)
    tangents = shift - leds[WITHHELD] / SMEAR_HEIGHT
    shifts = tangents / np.sqrt(1 + (tangents**2).sum(axis=1, keepdims=True)) * side * bench.PIXEL / bench.WAVELENGTH
    spectrum, scores = np.pad(fft.fftshift(fft.fft2(f)), side), []
    for frame, (top, left) in zip(y[WITHHELD], (len(spectrum) - side) // 2 - shifts.round().astype(int), strict=True):
        predicted = abs(fft.ifft2(spectrum[top : top + side, left : left + side] * pupil))
        scores.append(np.corrcoef(predicted[6:-6, 6:-6].ravel(), frame[6:-6, 6:-6].ravel())[0, 1])
    return float(np.mean(scores))


def smear_problem() -> pj.Problem:
    """Return the problem of the frames that are not withheld."""
    y, leds = (np.delete(x, WITHHELD, axis=0) for x in smear())
    return pj.Problem.from_magnitudes(
        y, None, origin="center", optics=pj.Microscope.from_positions(*LENGTHS, leds, SMEAR_HEIGHT)
    )


def problem_of(frames: bench.Frames, **options: Any) -> pj.Problem:
    """Return the problem of simulated frames."""
    optics = pj.Microscope.from_positions(*LENGTHS, frames.positions, bench.HEIGHT)
    return pj.Problem.from_intensities(frames.counts, None, origin="center", optics=optics, **options)


def simulated() -> None:
    """81 LEDs and frames of 64x64, with 3 rad of aberration, brightnesses within 30% and a shifted array"""
    header("object", "median error", "under 5%", "good", "over 20%: good", "good: estimate within 2 times")
    for name, wider in {"periodic": 1, "wider than the view": 2}.items():
        runs = []
        for draw in range(20):
            frames = bench.draw(np.random.default_rng([SEED, draw]), wider=wider)
            result = jax.device_get(pj.solve(problem_of(frames)))
            runs.append(
                (bench.error_of(result.object, frames.truth), result.error_estimate, result.verdict == pj.Verdict.GOOD)
            )
        errors, estimates, good = map(np.array, zip(*runs, strict=True))
        tests = (
            (errors >= 0, errors < 0.05),
            (errors >= 0, good),
            (errors > 0.2, good),
            (good, abs(np.log2(estimates / errors)) < 1),
        )
        row(name, f"{np.median(errors):.1%}", *(f"{(a & b).sum()} of {a.sum()}" for a, b in tests))


def measured() -> None:
    """the smear's score after so many passes, beside PtyLab. RIVALS_PYTHON names a Python that has it"""
    header("program", "passes", "score", "first call (s)", "later (s)")
    problem = smear_problem()
    for steps in (15, None):
        times = []
        for _ in range(3):
            began, result = time.perf_counter(), jax.device_get(pj.solve(problem, max_steps=steps, judge=steps is None))
            times.append(time.perf_counter() - began)
        found = score(result.object, result.mask, result.instrument.led_shift)
        row("pumjax" + ", with its verdict" * (steps is None), result.iterations, found, times[0], min(times[1:]))
    with tempfile.TemporaryDirectory() as work:
        y, leds = (np.delete(x, WITHHELD, axis=0) for x in smear())
        np.savez(f"{work}/frames.npz", magnitudes=y, leds=leds)
        script = [os.environ["RIVALS_PYTHON"], Path(__file__).with_name("ptylab_microscope.py"), "frames.npz"]
        runs = json.loads(subprocess.run(script, cwd=work, check=True, capture_output=True).stdout.splitlines()[-1])
        for name, passes, seconds in runs:
            with np.load(f"{work}/{name}{passes}.npz") as file:
                row(f"PtyLab, {name}", passes, score(file["object"], file["pupil"]), seconds, seconds)


def large() -> None:
    """one command with an empty cache"""
    header("frames", "s", "peak memory (GB)", "resolution (µm)", "error", "verdict")
    files = f"{folder()}/bloodsmear_green.mat::imlow_HDR", "--frames-last", "--quantity", "magnitude"
    facts = reconstruct(*files, *FLAGS, "--leds", folder() / "leds.csv", "--led-height", SMEAR_HEIGHT)[0]
    row("225 of 128×128, measured", facts["s"], facts["GB"], 1e6 * facts["resolution"], "", facts["verdict"])
    with tempfile.TemporaryDirectory() as work:
        frames = bench.draw(np.random.default_rng(SEED), side=1040, aberration=1, photons=3e4, wider=1)
        tifffile.imwrite(f"{work}/frames.tif", frames.counts[:, :1024, :1024].astype(np.uint16))
        facts, maps = reconstruct(
            f"{work}/frames.tif", *FLAGS, "--led-pitch", bench.PITCH, "--led-height", bench.HEIGHT
        )
    found, truth = maps["modulus"], abs(frames.truth)[: len(maps["modulus"]), : len(maps["modulus"])]
    error = np.sqrt(1 - np.vdot(found, truth) ** 2 / np.vdot(found, found) / np.vdot(truth, truth))
    row(
        "81 of 1024×1024, simulated",
        facts["s"],
        facts["GB"],
        1e6 * facts["resolution"],
        f"{error:.1%} of the modulus",
        facts["verdict"],
    )


if __name__ == "__main__":
    main(__doc__, (simulated, measured, large))
