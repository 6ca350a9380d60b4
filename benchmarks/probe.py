"""Measurements that need a process of their own. speed.py calls this, and reads one JSON object. Linux only."""

import ctypes
import functools
import gc
import json
import re
import sys
from collections.abc import Callable
from pathlib import Path

import jax

if sys.argv[1] == "sweep":
    jax.config.update("jax_num_cpu_devices", 2)

import defects
import light_bench
import numpy as np
from speed import KEY, race, scene, seconds

import pumjax as pj


def resident(field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _first_calls() -> dict[str, Callable[[], Callable[[], object]]]:
    """Each makes its data, and returns the call to time."""
    rng, picture = np.random.default_rng(0), pj.simulate.image("camera", 64)
    planted = defects.CASES["background 5%, blur 0.4, centre 0.5, distance 0.5%"][1]
    far = functools.partial(pj.FarField, 633e-9, 0.2, 100e-6, 9.9e-6)

    def simulated(picture: np.ndarray, **bench: object) -> Callable[[], object]:
        problem = pj.simulate.measure(KEY, picture, delta=0.2, noise=1e4, noise_kind="photons", **bench)[0]
        return functools.partial(pj.solve, problem)

    def scanned(modes: int) -> Callable[[], object]:
        scan = light_bench.beam_scan(rng)
        options = {"object_shifts": scan.shifts, "delta": 1, "free_modulus": True, "modes": modes}
        return functools.partial(
            pj.solve, pj.Problem.from_intensities(scan.frames, scan.guess, origin="center", **options)
        )

    batched, sweep = jax.jit(jax.vmap(lambda problem, key: pj.solve(problem, key=key), (None, 0))), pj.sweep
    return {
        "solve": lambda: functools.partial(pj.solve, defects.plate(rng, {}, 128)[0]),
        "calibrate": lambda: functools.partial(pj.calibrate, defects.plate(rng, planted, 64)[0]),
        "vmap": lambda: functools.partial(batched, defects.plate(rng, {}, 128)[0], jax.random.split(KEY, 2)),
        "sweep": lambda: lambda: sweep(picture, {"delta": [0.1, 0.3], "noise": 0.01}, draws=4, progress=False),
        "series": lambda: simulated(np.stack([np.rot90(picture, turns) for turns in range(4)]), series=True),
        "gap": lambda: simulated(picture, optics=far(gap=20e-3)),
        "bandwidth": lambda: simulated(picture, optics=far(bandwidth=8e-9)),
        "near": lambda: simulated(picture, optics=pj.NearField(633e-9, 8e-3, 8e-6)),
        "scan": lambda: scanned(1),
        "modes": lambda: scanned(2),
    }


def first(kind: str) -> dict[str, float]:
    """Time the first call of one kind, XLA's share of it, and later calls."""
    call, compiling = _first_calls()[kind](), []
    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration, **_: compiling.append(duration * event.endswith("backend_compile_duration"))
    )
    once, *later = (seconds(call) for _ in range(3))
    return {"first": once, "XLA": sum(compiling), "later": min(later)}


def judging(judge: str) -> dict[str, float]:
    """Time the first solve at 128x128, and later ones."""
    problem = defects.plate(np.random.default_rng(0), {}, 128)[0]
    times = [seconds(lambda: pj.solve(problem, judge=judge == "1")) for _ in range(8)]
    return {"first": times[0], "later": float(np.median(times[1:]))}


def benches(function: str) -> dict[str, float]:
    """Time a function of pumjax on imperfect benches, each after a run to compile."""
    times, run = {}, getattr(pj, function)
    for index, (name, (make, planted)) in enumerate(defects.CASES.items()):
        if index in (0, 1, 2, 4, 7, 8, 9, 12):
            problems = [make(np.random.default_rng([1221, index, draw]), planted)[0] for draw in range(3)]
            times[name] = float(np.median([min(seconds(lambda p=p: run(p)) for _ in range(2)) for p in problems]))
    return times


def memory(size: str, steps: str) -> dict[str, float]:
    """Count the problem's own arrays, and all that the solve adds to a process that has compiled it."""
    problem = jax.block_until_ready(scene(int(size))[0])
    copy, held = 8 * problem.magnitudes.size, sum(leaf.nbytes for leaf in jax.tree.leaves(problem))
    plan = jax.jit(lambda p: pj.solve(p, max_steps=int(steps))).lower(problem).compile().memory_analysis()
    jax.block_until_ready(pj.solve(problem, max_steps=int(steps), tol=9.0))
    gc.collect()
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = resident("VmRSS")
    jax.block_until_ready(pj.solve(problem, max_steps=int(steps)))
    buffers = plan.temp_size_in_bytes + plan.output_size_in_bytes + held
    return {"buffers": buffers / copy, "process": (resident("VmHWM") - before + held) / copy}


def sweep(draws: str) -> dict[str, float]:
    picture = pj.simulate.image("camera", 64)

    def run(devices: int, lanes: int = 1) -> object:
        options = {"draws": int(draws), "key": KEY, "devices": jax.devices()[:devices], "progress": False}
        return pj.sweep(picture, {"delta": 0.3}, lanes=lanes, **options)

    def loop() -> None:
        for draw in range(int(draws)):
            world, search = jax.random.split(jax.random.fold_in(KEY, draw))
            problem, truth = pj.simulate.measure(world, picture, delta=0.3)
            float(pj.relative_error(pj.solve(problem, key=search).object, truth.object))

    times = race(lambda: run(2), lambda: run(1), loop, lambda: run(2, 8), repeats=3)
    return dict(zip(("two devices", "one device", "Python loop", "two devices, lanes=8"), times, strict=True))


def draws(count: str) -> dict[str, float]:
    pj.sweep(pj.simulate.image("camera", 64), {"delta": 0.3}, draws=int(count), max_steps=100, lanes=1, progress=False)
    return {"MB": resident("VmHWM") / 1e6}


if __name__ == "__main__":
    probes = {
        "first": first,
        "judging": judging,
        "benches": benches,
        "memory": memory,
        "sweep": sweep,
        "draws": draws,
    }
    print(json.dumps(probes[sys.argv[1]](*sys.argv[2:])))
