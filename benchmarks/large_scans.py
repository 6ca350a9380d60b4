"""Scans of hundreds to thousands of frames: speed beside other programs, and memory."""

import functools
import json
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import light_bench
import numpy as np
import scan_bench
import tifffile
from common import header, main, row
from light_bench import BeamScan
from speed import race

import pumjax as pj
from pumjax.problem.memory import needed_bytes

SEED = int(os.environ.get("PUMJAX_SEED", 1221))  # No default was tuned on draws from this seed.


RIVALS = {  # The fastest settings that we found.
    "ptylab": {"betaObject": 0.5, "betaProbe": 0.25, "feedbackM": 0.6},
    "ptychi": {"engine": "RPIE", "batch": 4, "step": 0.5},
    "cdtools": {"batch": 16, "rate": 0.03},
}
GOAL = 0.02


def _problem(scan: BeamScan, **changes: Any) -> pj.Problem:
    options = {"object_shifts": scan.shifts, "delta": 1, "free_modulus": True} | changes
    return pj.Problem.from_intensities(scan.frames, scan.guess, origin="center", **options)


def passes() -> None:
    """400 far-field frames of 64x64, a speckled beam, 5 draws. RIVALS_PYTHON names a Python that has the rivals"""
    runs: dict[str, list[Any]] = {}
    for draw in range(5):
        scan = light_bench.beam_scan(np.random.default_rng([SEED, draw]))
        solve = functools.partial(pj.solve, _problem(scan))
        result = solve()
        bare = functools.partial(solve, judge=False)  # The rivals give no verdict either.
        tol = next(x for x in np.asarray(result.history) if light_bench.scan_error(bare(tol=x).object, scan) < GOAL)
        whole, short = race(solve, functools.partial(bare, tol=tol), repeats=3)
        error = light_bench.scan_error(result.object, scan)
        runs.setdefault("pumjax", []).append(
            (bare(tol=tol).iterations, short, _from_the_start(scan, tol), error, whole)
        )
        for name in RIVALS if "RIVALS_PYTHON" in os.environ else ():
            runs.setdefault(name, []).append(_rival(name, scan))
    header("program", f"passes to {GOAL:.0%}", "s", "s from the start of the process", "least error", "s to that")
    for name, figures in runs.items():
        *sooner, error, took = np.median(figures, axis=0)
        row(name, *sooner, f"{error:.2%}", took)
    problems = _problem(scan), _problem(scan, object_shifts=scan.shifts + 0.3 * np.eye(400, 2, -1))
    whole, fractional = (
        np.diff(race(*(functools.partial(pj.solve, one, max_steps=count) for count in (1, 11))))[0] for one in problems
    )
    print(f"\nA pass with fractional shifts takes {fractional / whole:.2g} times as long as one with whole ones.")


_USERS_SCRIPT = """
import sys, time, numpy as np, pumjax as pj
scan, known = np.load("scan.npz"), {"origin": "center", "delta": 1, "free_modulus": True}
problem = pj.Problem.from_intensities(scan["frames"], scan["guess"], object_shifts=scan["shifts"], **known)
np.asarray(pj.solve(problem, tol=float(sys.argv[1]), judge=False).object)
print(time.time())
"""


def _from_the_start(scan: BeamScan, tol: float) -> float:
    """Return the seconds that a new process takes to reach this residual."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/scan.npz", **scan._asdict())
        began, command = time.time(), [sys.executable, "-c", _USERS_SCRIPT, str(tol)]
        return float(subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout) - began


def _rival(name: str, scan: BeamScan) -> tuple[float, ...]:
    """A run that never reaches the goal is timed to its least error, which flatters it."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/scan.npz", **scan._asdict())
        command = [Path(__file__).with_name("scan_rivals.py"), "scan.npz", name, json.dumps(RIVALS[name]), "out.npz"]
        began = time.time()
        subprocess.run([os.environ["RIVALS_PYTHON"], *command], cwd=folder, check=True, capture_output=True)
        ready, spent, objects = (np.load(f"{folder}/out.npz")[key] for key in ("ready", "seconds", "objects"))
    errors = np.array([light_bench.scan_error(f[: len(scan.truth), : scan.truth.shape[1]], scan) for f in objects])
    reached, best = np.argmax(errors <= max(GOAL, errors.min())), errors.argmin()
    return reached + 1, spent[reached], ready - began + spent[reached], errors[best], spent[best]


def _in_a_new_process(call: str) -> None:
    subprocess.run(
        [sys.executable, "-c", f"import large_scans; large_scans.{call}"], check=True, cwd=Path(__file__).parent
    )


def _peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def memory() -> None:
    """what the check of memory expects, beside the peak of the whole process"""
    header("problem", "expected (GB)", "peak (GB)", "ratio")
    for kind in ("one frame", "a scan", "a scan, searched", "a scan, calibrated"):
        _in_a_new_process(f"_memory({kind!r})")


def _memory(kind: str) -> None:
    if kind == "one frame":
        problem = pj.simulate.measure(jax.random.key(0), pj.simulate.image("camera", 2048), delta=0.3)[0]
    else:
        problem = _problem(scan_bench.wide_scan(np.random.default_rng(SEED), 16, 16))
    if kind == "a scan, calibrated":
        jax.block_until_ready(pj.calibrate(problem, rounds=1, callback=lambda count, _: count > 0))
    else:
        jax.block_until_ready(pj.solve(problem, max_steps=10, starts=1 + (kind == "a scan, searched")))
    expected = needed_bytes(problem, 1 + (kind == "a scan, searched"))
    row(kind, expected / 1e9, _peak_bytes() / 1e9, expected / _peak_bytes())


def large() -> None:
    """16-bit frames of 256x256 and 150 photons a pixel through that kind of beam, each in a process of its own"""
    header("frames", "their size (GB)", "peak memory (GB)", "passes", "s", "error", "verdict")
    for rows, columns in ((25, 40), (100, 100)):
        _in_a_new_process(f"_large({rows}, {columns})")


def _large(rows: int, columns: int) -> None:
    scan, began = scan_bench.wide_scan(np.random.default_rng(SEED), rows, columns), time.perf_counter()
    result = pj.solve(_problem(scan))
    took, peak = time.perf_counter() - began, _peak_bytes()
    error, verdict = light_bench.scan_error(result.object, scan), pj.Verdict(result.verdict).name.lower()
    row(rows * columns, scan.frames.nbytes / 1e9, peak / 1e9, result.iterations, took, f"{error:.2%}", verdict)


def file() -> None:
    """pumjax reconstruct of 1,000 such frames from a TIFF, with a dark level and read noise. Linux only"""
    rng = np.random.default_rng(SEED)
    scan = scan_bench.wide_scan(rng, 25, 40)
    with tempfile.TemporaryDirectory() as folder:
        tifffile.imwrite(f"{folder}/frames.tif", scan.frames + rng.integers(98, 103, scan.frames.shape, np.uint16))
        np.save(f"{folder}/shifts.npy", scan.shifts)
        np.save(f"{folder}/guess.npy", scan.guess)
        flags = "--mask guess.npy --delta 1 --free-modulus --object-shifts shifts.npy --offset 100"
        began, peak = time.perf_counter(), 0
        with subprocess.Popen(
            [sys.executable, "-m", "pumjax", "reconstruct", "frames.tif", *flags.split()], cwd=folder, stdout=sys.stderr
        ) as run:
            while run.poll() is None:  # Pages of mapped files do not count, since the system can drop them.
                own = re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{run.pid}/status").read_text())
                peak = max(peak, 1024 * int(own[1]) if own else 0)
                time.sleep(0.05)
        took, result = time.perf_counter() - began, pj.io.load_result(f"{folder}/result.npz")
    header("peak memory without mapped files (GB)", "s", "error")
    row(peak / 1e9, took, f"{light_bench.scan_error(result.object, scan):.2%}")


if __name__ == "__main__":
    main(__doc__, (passes, large, file, memory))
