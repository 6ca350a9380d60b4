"""Several objects through one mask, on data made in plain NumPy."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import series_bench as bench
from common import header, main, row
from numpy_bench import phases

import pumjax as pj

SEED = 2020  # No default was tuned on draws from this seed.
CASES = {  # The kind of object, how many, whether there is an empty frame, and whether the mask's modulus is unknown.
    "four pictures": ("pictures", 4, False, False),
    "four binary objects, empty frame": ("binary", 4, True, False),
    "four smooth complex objects, empty frame": ("complex", 4, True, False),
    "four pictures, empty frame, unknown modulus": ("pictures", 4, True, True),
    "one smooth complex object, empty frame": ("complex", 1, True, False),
}


def _table(cases: list[str], side: int, draws: int, distance: float | None = None, gentle: bool = False) -> None:
    header("frames", "side", "median error", "under 2%", "good", "over 10% and good", "median steps", "median s")
    for name in cases:
        (kind, count, empty, uneven), runs = CASES[name], []
        for draw in range(draws):
            rng = np.random.default_rng([SEED, side, list(CASES).index(name), draw])
            frames, blank, objects, _ = bench.series(
                rng, kind, count, side, uneven=uneven, distance=distance, gentle=gentle
            )
            problem = pj.Problem.from_intensities(
                frames,
                pj.UnknownMask((side, side)),
                origin="center",
                series=True,
                empty=blank if empty else None,
                free_modulus=uneven,
                constraint=pj.Unconstrained() if kind == "complex" else pj.NonNegative(),
                optics=pj.NearField(bench.WAVELENGTH, distance, bench.PIXEL) if distance else None,
            )
            began, result = time.perf_counter(), pj.solve(problem)
            error, good = bench.error(result.object, objects, may_turn=not distance), result.verdict == pj.Verdict.GOOD
            runs.append((error, good, result.iterations, time.perf_counter() - began))
        errors, good, steps, seconds = np.array(runs).T
        counts = (f"{int(x.sum())} of {draws}" for x in (errors < 0.02, good))
        wrong = int(good[errors > 0.1].sum())
        row(name, side, f"{np.median(errors):.2%}", *counts, wrong, int(np.median(steps)), np.median(seconds))


def unknown() -> None:
    """nothing known of the mask, far field, 1e4 photons for each object pixel"""
    _table(list(CASES), 64, 10)


def near() -> None:
    """the near field of a mask that the detector sees whole"""
    names = list(CASES)
    for cases, distance, gentle in ((names[:1], 4e-3, False), (names[:2], 13e-3, False), (names[1:3], 4e-3, True)):
        print(f"\n{'A gentle plate' if gentle else 'Independent phases'} at {1e3 * distance:g} mm:")
        _table(cases, 64, 3, distance, gentle)


def large() -> None:
    """the far field at larger sides"""
    _table(["four pictures", "one smooth complex object, empty frame"], 128, 5)
    _table(["four pictures"], 256, 3)


def design() -> None:
    """sixteen pictures at 1e3 photons that share a design at delta 0.3, beside a known mask: medians of 10 draws"""
    errors = []
    for draw in range(10):
        rng = np.random.default_rng([SEED, draw])
        frames, _, objects, mask = bench.series(rng, "pictures", 16, photons=1e3)
        options = {"origin": "center", "series": True, "constraint": pj.NonNegative()}
        told = (mask * phases(rng, mask.shape, 0.3), 0.3), (mask, 0)
        results = [pj.solve(pj.Problem.from_intensities(frames, one, delta=delta, **options)) for one, delta in told]
        errors.append([bench.error(result.object, objects, may_turn=False) for result in results])
    ratios = np.divide(*np.transpose(errors))
    header("design", "known mask", "ratio", "largest ratio")
    row(*(f"{x:.2%}" for x in np.median(errors, axis=0)), np.median(ratios), ratios.max())


def long() -> None:
    """pumjax reconstruct of many pictures and an empty frame, with nothing known of the mask and an empty cache"""
    header("frames", "file (MB)", "s", "peak memory (GB)", "error", "verdict")
    for count in (100, 1000):
        frames, blank, objects, _ = bench.series(np.random.default_rng([SEED, count]), "pictures", count)
        flags = "frames.npy --series --empty empty.npy --object-size 64 --constraint nonnegative --json --no-cache"
        with tempfile.TemporaryDirectory() as folder:
            for name, counts in (("frames.npy", frames), ("empty.npy", blank)):
                np.save(Path(folder, name), counts.astype(np.uint32))
            began, command = time.perf_counter(), [sys.executable, "-m", "pumjax", "reconstruct", *flags.split()]
            verdict = json.loads(subprocess.run(command, cwd=folder, capture_output=True).stdout)["verdict"]
            cost = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
            error = bench.error(np.load(Path(folder, "result.npz"))["object"], objects)
        row(count, 4e-6 * frames.size, *cost, f"{error:.2%}", verdict)


if __name__ == "__main__":
    main(__doc__, (unknown, near, large, design, long))
