"""One mask at several positions: a simulated plate, and the measured X-ray scan under PUMJAX_DATA."""

import dataclasses
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import benches
import jax
import light_bench
import numpy as np
import scan_bench
from common import header, main, row

import pumjax as pj

SEED = int(os.environ.get("PUMJAX_SEED", 1221))  # No default was tuned on draws from this seed.
FOCUS, GOAL = 3.65e-3, 0.038
RECIPES = {  # Epochs, Adam's rate, and the batch.
    "its authors' recipe": [(100, 0.04, 10), (50, 0.005, 50)],
    "the fastest that we found": [(30, 0.04, 10), (10, 0.005, 50)],
}


def _path() -> Path:
    return Path(os.environ["PUMJAX_DATA"]) / "formats/PETRAIII_P25_Near_Field_Ptycho.cxi"


def _scan(frames: slice = slice(None)) -> pj.Problem:
    return pj.io.Setup(_path(), frames=frames, focus_distance=FOCUS).load()[0]


def plate() -> None:
    """unconstrained 64x64 camera image, random positions up to 16 pixels apart, 10 draws"""
    header("positions", "delta", "photons", "median error", "under 1e-2")
    for positions, delta, photons in ((4, 0.3, 0), (4, 0.5, 0), (4, 0.3, 1e4), (8, 0.5, 0), (8, 0.55, 0), (8, 0.6, 0)):
        scenes = [benches.moved_plate(np.random.default_rng([SEED, i]), delta, positions, photons) for i in range(10)]
        errors = np.array([pj.relative_error(pj.solve(problem).object, truth) for problem, truth in scenes])
        row(
            positions,
            delta,
            f"{photons:g}" if photons else "no noise",
            f"{np.median(errors):.1e}",
            np.sum(errors < 1e-2),
        )


def _on_one_device(problem: pj.Problem) -> pj.Problem:
    return dataclasses.replace(problem, scan=dataclasses.replace(problem.scan, mesh=None))


def _through_beam(scan: light_bench.BeamScan, **changes: Any) -> pj.Problem:
    options = {"mask": scan.guess, "object_shifts": scan.shifts, "delta": 1, "free_modulus": True} | changes
    return _on_one_device(pj.Problem.from_intensities(scan.frames.astype(np.float32), origin="center", **options))


def beams() -> None:
    """100 small scans through unknown beams, beside 150 passes of textbook ePIE from the same first guess"""
    header(
        "beam",
        "non-finite",
        "error",
        "ePIE's",
        "error a tenth over ePIE's",
        "residual a tenth over",
        "good",
        "of those over 10%",
    )
    for index, kind in enumerate(scan_bench.BEAMS):
        runs = []
        for draw in range(25):
            scan = scan_bench.mixed_scan(rng := np.random.default_rng([SEED, index, draw]), kind)
            problem = _through_beam(scan, mask=None)
            result, theirs = (
                pj.solve(problem),
                scan_bench.epie(rng, scan._replace(guess=np.array(problem.mask[0], complex))),
            )
            errors = [scan_bench.error_less_shift(f, scan) for f in (result.object, theirs[0])]
            runs.append((*errors, result.residual / theirs[1], result.status, result.verdict))
        ours, theirs, residuals, status, verdicts = np.array(runs).T
        good, medians = verdicts == pj.Verdict.GOOD, (f"{np.median(x):.2%}" for x in (ours, theirs))
        counts = ours > 1.1 * theirs, residuals > 1.1, good, good & (ours > 0.1)
        row(kind, np.sum(status == pj.Status.NON_FINITE), *medians, *map(np.sum, counts))


def diffuser() -> None:
    """calibrate on a 48x48 object behind an unknown diffuser at 25 positions, 1e4 photons for each pixel. 10 draws"""
    header("diffuser", "positions", "refused", "median error", "under 3%", "good", "of those over 10%")
    for index, (name, grain) in enumerate({"Smooth": 2, "Independent pixels": 0}.items()):
        scans = [scan_bench.diffuser_scan(np.random.default_rng([SEED, index, draw]), 0.4, grain) for draw in range(10)]
        for stated in (True, False):
            _diffuser_row(name, scans, stated)


def _diffuser_row(name: str, scans: list[light_bench.BeamScan], stated: bool) -> None:
    optics, runs = pj.NearField(633e-9, 5e-3, 8e-6), []
    for scan in scans:
        try:
            shifts = scan.shifts if stated else pj.find_shifts(scan.frames, optics)
        except ValueError:
            continue
        plate = pj.UnknownMask(tuple(48 + int(np.ceil(span)) for span in shifts.max(axis=0)))
        options = {"origin": "center", "mask_shifts": shifts, "optics": optics}
        result = pj.calibrate(pj.Problem.from_intensities(scan.frames.astype(np.float32), plate, **options))
        runs.append((light_bench.scan_error(result.object, scan), result.verdict))
    errors, verdicts = np.array(runs).T
    counts = errors < 0.03, (good := verdicts == pj.Verdict.GOOD), good & (errors > 0.1)
    given = "0.4 pixel off" if stated else "none"
    row(name, given, len(scans) - len(runs), f"{np.median(errors):.1%}", *map(np.sum, counts))


_USERS_SCRIPT = """
import json, sys, time, pumjax as pj
ready, seen = time.time(), []
problem = pj.io.Setup(sys.argv[1], focus_distance=float(sys.argv[2])).load()[0]
result = pj.calibrate(problem, callback=lambda _, residual: seen.append((time.time() - ready, residual)))
print(result.summary(), file=sys.stderr)
print(json.dumps([ready, [*seen, (time.time() - ready, float(result.residual))]]))
"""


def xray() -> None:
    """calibrate against cdtools, from the start of a process. CDTOOLS_PYTHON names a Python that has cdtools-py"""

    def timed(name: str, run: Callable[[], Any]) -> None:
        began = time.time()
        ready, seen = run()
        reached = next((spent for spent, residual in seen if residual <= GOAL), np.nan)
        row(name, ready - began + reached, ready - began + seen[-1][0], seen[-1][1])

    header("program", f"s to a residual of {GOAL}", "s in all", "residual")
    command = [sys.executable, "-c", _USERS_SCRIPT, _path(), str(FOCUS)]

    def ours(devices: int) -> list[Any]:
        env = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, env=env).stdout)

    timed("pumjax", functools.partial(ours, 1))
    timed("pumjax, with each core a device as its command has them", functools.partial(ours, 2))
    for name, recipe in RECIPES.items() if "CDTOOLS_PYTHON" in os.environ else ():
        timed(f"cdtools, {name}", functools.partial(_cdtools, recipe))


def _cdtools(recipe: list[tuple[int, float, int]], *half: object) -> list[Any]:
    script = Path(__file__).with_name("cdtools_rival.py")
    command = [os.environ["CDTOOLS_PYTHON"], script, _path(), json.dumps(recipe), *map(str, half)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1])


def resolution() -> None:
    """Fourier ring correlation of the even and the odd frames, in the middle 100x100 pixels"""

    def report(name: str, objects: list[np.ndarray]) -> None:
        first, second = (np.asarray(f)[tuple(slice(n // 2 - 50, n // 2 + 50) for n in f.shape)] for f in objects)
        found = pj.ring_correlation(first, second)
        at = np.interp([0.125, 0.25, 0.4], found.frequency, found.correlation)
        row(name, found.resolution, round(1e9 * found.resolution * float(_scan().optics.pixel[0])), *map(float, at))

    header("program", "half-bit period (pixels)", "nm", "correlation at 8 pixels", "at 4", "at 2.5")
    report("pumjax", [pj.calibrate(_scan(slice(half, None, 2))).object for half in (0, 1)])
    if "CDTOOLS_PYTHON" in os.environ:
        with tempfile.TemporaryDirectory() as folder:
            for half in (0, 1):
                _cdtools(RECIPES["its authors' recipe"], half, f"{folder}/{half}.npy")
            report("cdtools", [np.load(f"{folder}/{half}.npy") for half in (0, 1)])


def scaling() -> None:
    """ten steps on the X-ray scan"""
    from speed import race  # It starts JAX, which must wait for the count of devices.

    method = pj.Joint(schedule=[pj.Stage(10, 0.7)])
    two, few = _scan(), _scan(slice(0, 200, 10))
    one, few = _on_one_device(two), _on_one_device(few)
    times = race(*(functools.partial(pj.solve, problem, method) for problem in (two, one, few)))
    plans = [jax.jit(lambda p: pj.solve(p, method)).lower(x).compile().memory_analysis() for x in (one, few)]
    header("one device over two", "200 patterns over 20: time", "memory")
    row(times[1] / times[0], times[1] / times[2], plans[0].temp_size_in_bytes / plans[1].temp_size_in_bytes)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    warnings.simplefilter("ignore", pj.UniquenessWarning)
    main(__doc__, (plate, beams, diffuser, xray, resolution, scaling))
