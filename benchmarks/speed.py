"""Speed beside the alternatives. Rivals take turns within one run, and compilation is reported apart."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import CLASSES, PAPER_CLASSES, header, main, row
from numpy_paper import Paper

import pumjax as pj

KEY = jax.random.key(2013)


def scene(size: int, kind: str = "nonnegative", **options: Any) -> tuple[pj.Problem, Any]:
    options = {"mask": "low", "delta": 0.3} | options
    return pj.simulate.measure(KEY, pj.simulate.image("camera", size), constraint=CLASSES[kind], **options)


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began


def race(*rivals: Callable[[], Any], repeats: int = 5) -> np.ndarray:
    """Return each rival's median time, after one run to compile."""
    return np.median([[seconds(rival) for rival in rivals] for _ in range(repeats + 1)][1:], axis=0)


def loosest_tol(problem: pj.Problem, truth: Any, error: float) -> tuple[float, int]:
    """Return the ``tol`` that just gives this error, and its steps. The baselines get the same hindsight."""
    for tol in error * 0.8 ** np.arange(40):
        result = pj.solve(problem, tol=tol)
        if pj.relative_error(result.object, truth.object) <= error:
            return tol, int(result.iterations)
    raise RuntimeError(f"The default solver did not reach {error:g}.")


def _against_numpy(kind: str, repeats: int) -> None:
    problem, truth = scene(282, kind)
    paper, start = Paper(problem.magnitudes, problem.mask, 0.3, kind), np.random.default_rng(0).random((282, 282))
    answers = []
    theirs = np.median([seconds(lambda: answers.append(paper.solve(start))) for _ in range(repeats)])
    error = float(pj.relative_error(answers[0][0], truth.object))
    tol, steps = loosest_tol(problem, truth, min(error, 0.0643))  # Where NumPy fails, the paper's figure stands in.
    (ours,) = race(lambda: pj.solve(problem, tol=tol))
    row(kind, f"{error:.2%}", len(answers[0][1]), theirs, steps, ours, theirs / ours)


def numpy() -> None:
    """time to the NumPy baseline's final error, 282x282 camera, low-resolution mask, delta 0.3"""
    header("class", "error", "NumPy steps", "NumPy (s)", "joint steps", "joint (s)", "ratio")
    for kind in PAPER_CLASSES:
        _against_numpy(kind, 3 if kind == "nonnegative" else 1)


def _step_and_rival(problem: pj.Problem, method: Any, steps: int, rival: Callable[[], Any], repeats: int) -> np.ndarray:
    """Return the times of a step and of a rival. A solve that stops at its first step gives the fixed costs."""
    rivals = [lambda tol=tol: pj.solve(problem, method, max_steps=steps + 1, tol=tol) for tol in (0.0, 9.0)]
    long, short, other = race(*rivals, rival, repeats=repeats)
    return np.array([(long - short) / steps, other])


def drer() -> None:
    """one DRER step with its residual, 282x282"""
    header("class", "pumjax (ms)", "NumPy (ms)", "ratio")
    for kind in ("nonnegative", "unconstrained"):
        problem, _ = scene(282, kind)
        paper = Paper(problem.magnitudes, problem.mask, 0.3, kind)
        state = paper.drer(paper.padded(np.random.default_rng(0).random((282, 282)), 0), paper.estimate[0])
        ours, theirs = _step_and_rival(problem, "drer", 20, lambda p=paper, s=state: p.residual(*p.drer(*s)), 9)
        row(kind, 1e3 * ours, 1e3 * theirs, theirs / ours)


@jax.jit
def _bare_pairs(x: jax.Array, length: jax.Array) -> jax.Array:
    return jax.lax.scan(lambda x, _: (jnp.fft.ifft2(jnp.fft.fft2(x)), None), x, length)[0]


def _over_floor(size: int, kind: str, steps: int, repeats: int) -> tuple[float, float]:
    problem, _ = scene(size, kind)
    x, turns = problem.magnitudes.astype(complex), jnp.arange(steps)
    step, floor = _step_and_rival(problem, "joint", steps, lambda: _bare_pairs(x, turns), repeats)
    return 1e3 * step, step * steps / floor


def floor() -> None:
    """a joint step over its bare FFT pairs (and in ms), by pattern side"""
    header("class", 400, 564, 1024)
    for kind in PAPER_CLASSES:
        figures = [_over_floor(size, kind, steps, 9) for size, steps in ((200, 100), (282, 40), (512, 10))]
        row(kind, *(f"{ratio:.2f} ({step:.1f})" for step, ratio in figures))


def deepinv() -> None:
    """time to an error of 1e-4 with a known mask, non-negative 256x256"""
    if not importlib.util.find_spec("deepinv"):
        print("Skipped. It needs: pip install deepinv==0.5.0")
        return
    from deepinv_rival import descents

    problem, truth = scene(256, mask="high", delta=0.0)
    tol, steps = loosest_tol(problem, truth, 1e-4)
    header("deepinv setting", "steps", "deepinv (s)", "joint steps", "joint (s)", "ratio")
    for setting, count, descend in descents(np.asarray(problem.mask[0]), np.asarray(truth.object.real), 1e-4):
        ours, theirs = race(lambda: pj.solve(problem, tol=tol), descend, repeats=7)
        row(setting, count, theirs, steps, ours, theirs / ours)


def _probe(*args: object) -> dict[str, float]:
    command = [sys.executable, str(Path(__file__).with_name("probe.py")), *map(str, args)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


FIRST_CALLS = {
    "solve": "`solve` at 128×128",
    "calibrate": "`calibrate` at 64×64, with all defects",
    "vmap": "`jit(vmap(solve))` of two keys at 128×128",
    "sweep": "`sweep` of 8 runs at 64×64",
    "series": "A series of four at 64×64",
    "gap": "A gap",
    "bandwidth": "A bandwidth",
    "near": "The near field",
    "scan": "A scan of 400 frames",
    "modes": "The same with two modes",
}


def first() -> None:
    """the first call in a new process, and a later one: medians of 3 turns"""
    header("call", "first (s)", "of that, XLA", "later (s)")
    for kind, label in FIRST_CALLS.items():
        row(label, *np.median([list(_probe("first", kind).values()) for _ in range(3)], axis=0))


def judging() -> None:
    """a solve of 1e4 photons at 128x128 and delta 0.3, with and without its verdict: medians of 3 new processes"""
    header("call", "without (s)", "with (s)", "added share")
    turns = np.median([[list(_probe("judging", judge).values()) for judge in (0, 1)] for _ in range(3)], axis=0)
    for name, (plain, judged) in zip(("First, with compilation", "Later"), turns.T, strict=True):
        row(name, plain, judged, f"{judged / plain - 1:.0%}")


def calibration() -> None:
    """calibrate over solve on the same data, both compiled, medians of 3 draws"""
    calibrating, solving = _probe("benches", "calibrate"), _probe("benches", "solve")
    header("defect", "calibrate (s)", "solve (s)", "ratio")
    for name in calibrating:
        row(name, calibrating[name], solving[name], calibrating[name] / solving[name])


def scaling() -> None:
    """a non-negative object's step, and peak memory in complex copies of the pattern"""
    header("object side", "step (ms)", "over the floor", "XLA's buffers", "process, 10 steps", "process, 40 steps")
    for size, steps in ((128, 200), (256, 50), (512, 10), (1024, 10), (2048, 10)):
        probes = [_probe("memory", size, n) for n in (10, 40)]
        figures = _over_floor(size, "nonnegative", steps, 5 if size < 1024 else 3)
        row(size, *figures, probes[1]["buffers"], *(probe["process"] for probe in probes))


def startup() -> None:
    """seconds in a new process"""
    header("what", "s")
    with tempfile.TemporaryDirectory() as folder:
        row("pumjax --help", *race(_command(folder, "--help")))
        row("pumjax demo, empty cache", seconds(_command(folder, "demo")))


def _command(folder: str, line: str) -> Callable[[], Any]:
    env = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "PYTHONDONT"))}
    options = {"cwd": folder, "env": env | {"PUMJAX_CACHE": f"{folder}/cache"}}
    return lambda: subprocess.run(
        [sys.executable, "-m", "pumjax", *line.split()], check=True, capture_output=True, **options
    )


def command() -> None:
    """pumjax reconstruct of simulate --size 256 --photons 1e4"""
    line = "reconstruct sample/pattern.tif --mask sample/mask.npy --delta 0.3 --constraint nonnegative --overwrite"
    header("warm cache (s)", "empty cache (s)")
    with tempfile.TemporaryDirectory() as folder:
        _command(folder, "simulate --size 256 --photons 1e4")()
        run = _command(folder, line)
        row(*race(run, repeats=3), *race(lambda: (shutil.rmtree(f"{folder}/cache"), run()), repeats=3))


def sweep() -> None:
    """sweeps of a non-negative 64x64 object, delta 0.3"""
    times = _probe("sweep", 64)
    header("64 draws", "s", "over two devices")
    for label, value in times.items():
        row(label, value, value / times["two devices"])
    few, many = (_probe("draws", draws)["MB"] for draws in (32, 320))
    header("peak memory, 32 draws (MB)", "320 draws", "ratio")
    row(few, many, many / few)


def gradient() -> None:
    """descent against projections, non-negative 64x64 camera, medians of 5 draws, tol 1e-4"""
    evaluations = []

    @jax.tree_util.register_pytree_node_class
    @dataclass(frozen=True, kw_only=True)
    class Counted(pj.Gradient):
        def _loss(self, *args: Any) -> Any:
            jax.debug.callback(lambda: evaluations.append(1))
            return super()._loss(*args)

    def pairs(problem: pj.Problem, method: Any) -> int:
        if isinstance(method, str):
            return int(pj.solve(problem, method, tol=1e-4).iterations * (2.5 if method == "drer" else 1))
        evaluations.clear()
        jax.block_until_ready(pj.solve(problem, Counted(optimizer=method.optimizer), tol=1e-4))
        jax.effects_barrier()
        return len(evaluations)

    adams = {f"Adam {rate}": pj.Gradient(optimizer=optax.adam(rate, b2=0.99)) for rate in (0.03, 0.1, 0.3)}
    header("method", *(f"delta {delta}: {what}" for delta in (0, 0.3) for what in ("error", "FFT pairs", "s")))
    for name, method in {"joint": "joint", "drer": "drer", "L-BFGS": pj.Gradient(), **adams}.items():
        cells = []
        for delta in (0.0, 0.3):
            rows = []
            for key in jax.random.split(KEY, 5):
                problem, truth = pj.simulate.measure(key, pj.simulate.image("camera", 64), mask="low", delta=delta)
                error = float(pj.relative_error(pj.solve(problem, method, tol=1e-4).object, truth.object))
                rows.append(
                    (error, pairs(problem, method), seconds(lambda p=problem, m=method: pj.solve(p, m, tol=1e-4)))
                )
            error, count, took = np.median(rows, axis=0)
            cells += [f"{error:.1e}", int(count), f"{took:.2g}"]
        row(name, *cells)


if __name__ == "__main__":
    main(
        __doc__, (numpy, drer, deepinv, floor, first, judging, calibration, scaling, startup, command, sweep, gradient)
    )
