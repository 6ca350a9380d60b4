"""Accuracy on simulated data, with default settings in float32. All sections take about an hour on one core."""

import dataclasses
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from common import CLASSES, PAPER_CLASSES, header, main, row
from mistakes import MISTAKES, finds, plant

import pumjax as pj
from pumjax.problem.task import Task
from pumjax.solvers.method import Clock
from pumjax.solvers.search.method import Search

SEED = 1221  # No default was tuned on draws from this key.
PAPER_SEED = 2013  # The paper's methods have no defaults of ours to tune.
IMAGES = ("camera", "phantom", "astronaut")


def runs(
    image: Any, size: int | None, kind: str, draws: int = 5, noise_kind: str = "gaussian", seed: int = SEED, **grid: Any
) -> pd.DataFrame:
    picture = pj.simulate.image(image, size) if isinstance(image, str) else image
    options = {"constraint": CLASSES[kind], "noise_kind": noise_kind, "chunk": draws, "progress": False}
    return pj.sweep(picture, grid, draws=draws, key=jax.random.key(seed), **options)


def paper() -> None:
    """the paper's methods at its sizes, low-resolution mask, delta 0.3, 5 draws"""
    header("method", "class", "image", "median error", "best", "under 10%", "median steps")
    for method, kind in (*(("drer", kind) for kind in PAPER_CLASSES), ("aer", "nonnegative")):
        for image in IMAGES[:2]:
            table = runs(image, None, kind, seed=PAPER_SEED, method=method, mask="low", delta=0.3)
            error = table.error
            row(
                method,
                kind,
                image,
                f"{error.median():.2%}",
                f"{error.min():.2%}",
                (error < 0.1).sum(),
                int(table.steps.median()),
            )


def _joint(size: int | None) -> None:
    header("class", "delta", *IMAGES)
    for kind, delta in (*((kind, 0.3) for kind in PAPER_CLASSES), *[("real", 0.2)] * bool(size)):
        tables = [runs(image, size, kind, mask="low", delta=delta) for image in IMAGES]
        row(kind, delta, *(f"{table.error.median():.1e} ({table.steps.median():.0f})" for table in tables))


def joint() -> None:
    """median error (steps) of 5 draws, low-resolution mask, 128x128"""
    _joint(128)


def full() -> None:
    """median error (steps) of 5 draws, low-resolution mask, the paper's sizes"""
    _joint(None)


def reach() -> None:
    """a bound near the loosest that the search bears, and the draws of 5 under 1e-2, high-resolution mask, 128x128"""
    header("class", "image", "delta", "median error", "draws")
    deltas = {
        ("nonnegative", "camera"): 0.85,
        ("nonnegative", "astronaut"): 0.95,
        ("nonnegative", "phantom"): 0.9,
        ("sector", "camera"): 0.9,
        ("sector", "phantom"): 0.9,
        ("unconstrained", "camera"): 0.7,
        ("unconstrained", "phantom"): 0.75,
    }
    for (kind, image), delta in deltas.items():
        errors = runs(image, 128, kind, delta=delta).error
        row(kind, image, delta, f"{errors.median():.1e}", (errors < 1e-2).sum())


def noise() -> None:
    """median error of 5 draws, high-resolution mask, delta 0.3, 128x128"""
    header("class", "image", "10% Gaussian", "drer", "draws worse than drer", "1e2 photons", "1e3", "1e4")
    for kind in PAPER_CLASSES:
        for image in IMAGES[:2]:
            gauss = runs(image, 128, kind, method=["joint", "drer"], delta=0.3, noise=0.1).error
            counted = runs(image, 128, kind, noise_kind="photons", noise=[1e2, 1e3, 1e4], delta=0.3).error
            medians = [f"{x:.2%}" for x in (gauss["joint"].median(), gauss["drer"].median())]
            worse = (gauss["joint"] > gauss["drer"]).sum()
            row(kind, image, *medians, worse, *(f"{x:.2%}" for x in counted.groupby("noise").median()))


def reliability() -> None:
    """draws of 100 with an error under 1e-3, unconstrained objects, delta 0.3, 64x64"""
    header("image", "high-resolution mask", "low-resolution mask")
    for image in IMAGES[:2]:
        errors = runs(image, 64, "unconstrained", draws=100, mask=["high", "low"], delta=0.3).error
        row(image, (errors["high"] < 1e-3).sum(), (errors["low"] < 1e-3).sum())


def volume() -> None:
    """a non-negative 48x48x48 object of random blobs, delta 0.3, 5 draws"""
    rng, grid = np.random.default_rng(SEED), np.moveaxis(np.indices((48,) * 3), 0, -1)
    blobs = sum(
        rng.random() * (np.linalg.norm(grid - rng.uniform(12, 36, 3), axis=-1) < rng.uniform(4, 12)) for _ in range(12)
    )
    table = runs(np.float32(blobs), None, "nonnegative", delta=0.3)
    header("median error", "worst", "median steps")
    row(table.error.median(), table.error.max(), int(table.steps.median()))


def _errors_by_step(problem: pj.Problem, truth: np.ndarray) -> np.ndarray:
    """Return the error of the default solve after every ten steps. No public call shows that, so this watches it."""
    errors = []

    class Watched(Search):
        def advance(self, task: Task, state: Any, clock: Clock) -> Any:
            state, steps = super().advance(task, state, clock)
            errors.append(pj.relative_error(task.to_caller(self.answer(task, state).estimate).object, truth))
            return state, steps

    pj.solve(problem, jax.tree_util.register_static(Watched)(), judge=False)
    return np.array(errors)


def stopping() -> None:
    """medians of 5 draws, non-negative 128x128 camera image, delta 0.3"""
    header("data", "steps", "first within 10% of the final error", "ratio", "error", "converged")
    cases = {"1% noise": 0.01, "5% noise": 0.05, "10% noise": 0.1, "1e4 photons": 1e4, "rounded to 16 bits": 0}
    for name, level in cases.items():
        rows = []
        for key in jax.random.split(jax.random.key(SEED), 5):
            options = {"delta": 0.3, "noise": level, "noise_kind": "photons" if level > 1 else "gaussian"}
            problem, truth = pj.simulate.measure(key, pj.simulate.image("camera", 128), **options)
            if not level:
                unit = (problem.magnitudes**2).max() / 65535
                problem = dataclasses.replace(
                    problem, magnitudes=np.sqrt(np.round(problem.magnitudes**2 / unit) * unit)
                )
            result, errors = pj.solve(problem), _errors_by_step(problem, truth.object)
            first = 10 * (1 + np.argmax(errors <= 1.1 * errors[-1]))
            error, done = pj.relative_error(result.object, truth.object), result.status == pj.Status.CONVERGED
            rows.append((result.iterations, first, result.iterations / first, error, done))
        steps, first, ratio, error, _ = np.median(rows, axis=0)
        row(name, int(steps), int(first), float(ratio), f"{error:.1e}", int(np.sum(rows, axis=0)[-1]))


def diagnose() -> None:
    """planted mistakes ranked first, 128x128, in three scenes"""
    scenes = [
        ("camera", "nonnegative", "high", 0.0),
        ("phantom", "sector", "low", 0.0),
        ("astronaut", "nonnegative", "low", 0.05),
    ]
    header("scene", "found", "missed", "longest (s)")
    for index, (image, kind, mask, level) in enumerate(scenes):
        missed, seconds = [], []
        for number, mistake in enumerate(MISTAKES):
            key = jax.random.fold_in(jax.random.key(SEED), 100 * index + number)
            picture = pj.simulate.image(image, 128)
            problem, _ = pj.simulate.measure(key, picture, constraint=CLASSES[kind], mask=mask, delta=0.3, noise=level)
            with tempfile.TemporaryDirectory() as folder:
                setup, fix = plant(Path(folder), problem, mistake, np.random.default_rng([SEED, index, number]))
                began = time.perf_counter()
                findings = pj.io.diagnose(setup)
                seconds.append(time.perf_counter() - began)
            missed += [f"{mistake} (as {findings[0].name})"] * (not finds(findings, fix))
        found = f"{len(MISTAKES) - len(missed)} of {len(MISTAKES)}"
        row(f"{image}, {kind}, {mask} mask, noise {level:g}", found, ", ".join(missed) or "none", max(seconds))


if __name__ == "__main__":
    warnings.simplefilter("ignore", pj.UniquenessWarning)
    main(__doc__, (paper, joint, full, reach, noise, reliability, volume, stopping, diagnose))
