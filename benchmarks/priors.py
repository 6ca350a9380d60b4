"""delta="auto", the prior and read noise. Medians of 5 draws, 64x64 and 1e4 photons for each pixel unless said."""

import warnings
from collections.abc import Iterator

import benches
import jax
import numpy as np
import numpy_bench as bench
from common import header, main, row

import pumjax as pj

SEED = 1221  # No default was tuned on draws from this seed.
SHAPE = (64, 64)


def draws(*labels: int, count: int = 5) -> Iterator[np.random.Generator]:
    return (np.random.default_rng([SEED, *labels, draw]) for draw in range(count))


def error(problem: pj.Problem, truth: np.ndarray) -> float:
    return float(pj.relative_error(pj.solve(problem).object, truth))


def auto() -> None:
    """error with delta="auto" (over the error with the true bound), and the largest miss of mask_spread"""
    images = ("camera", "phantom", "coins")
    header("class", "errors / π", *images, "mask_spread off by")
    for kind, even, gaussian in (("nonnegative", 0.6, 0.3), ("unconstrained", 0.5, 0.25)):
        laws = [("even", 0), ("even", 0.3), ("even", even), ("gaussian", gaussian), ("dead", 0.2)]
        for index, (law, size) in enumerate([*laws, ("heavy", 0.2), ("smooth", 0.2), ("noiseless", 0.2)]):
            cells, misses = [], []
            for image in images:
                runs = []
                for rng in draws(index):
                    truth = benches.picture(image, 64) * (bench.phases(rng, SHAPE) if kind == "unconstrained" else 1)
                    errors, seed = bench.mask_errors(rng, SHAPE, law, size), rng.integers(2**32)
                    photons = benches.PHOTONS * (law != "noiseless")
                    result = pj.solve(benches.ideal(np.random.default_rng(seed), truth, errors, "auto", photons))
                    told = law == "even" and error(
                        benches.ideal(np.random.default_rng(seed), truth, errors, size), truth
                    )
                    spread = np.sqrt(np.average(errors**2, weights=abs(truth) ** 2))
                    runs.append((pj.relative_error(result.object, truth), told, abs(result.mask_spread - spread)))
                ours, told, miss = np.median(runs, axis=0)
                cells.append(
                    f"{ours:.2%} ({ours / told:.2f})" if told else f"{ours:.2%}" if ours > 1e-3 else f"{ours:.0e}"
                )
                misses.append(miss)
            row(kind, f"{law} {size}", *cells, f"{max(misses):.3f}")


def single() -> None:
    """one pattern of a smooth complex object with Smooth(): median error (draws of 10 under 3%)"""
    sizes = (0, 0.05, 0.1, 0.2, 0.3)
    header("object", *(f"delta {size}" for size in sizes))
    objects = {
        "random, grain of 3 pixels": lambda rng: bench.smooth_object(rng, 64),
        "coins, with the moon as phase": lambda _: (
            benches.picture("coins", 64) * np.exp(6j * benches.picture("moon", 64))
        ),
    }
    for name, make in objects.items():
        cells = []
        for size in sizes:
            errors = []
            for rng in draws(count=10):
                truth, made = make(rng), bench.mask_errors(rng, SHAPE, "even", size)
                errors.append(error(benches.ideal(rng, truth, made, size, prior=pj.Smooth()), truth))
            cells.append(f"{np.median(errors):.1%} ({np.sum(np.array(errors) < 0.03)})")
        row(name, *cells)


def noise() -> None:
    """10% Gaussian noise, 128x128, delta 0.3"""
    pictures = {name: benches.picture(name, 128) for name in ("camera", "phantom", "coins", "text")}
    pictures["white noise"] = np.random.default_rng(SEED).random((128, 128), np.float32)
    header("object", "no prior", "Smooth()", "its weight")
    for name, picture in pictures.items():
        runs = []
        for key in jax.random.split(jax.random.key(SEED), 5):
            scenes = [pj.simulate.measure(key, picture, delta=0.3, noise=0.1, prior=p) for p in (None, pj.Smooth())]
            results = [pj.solve(problem) for problem, _ in scenes]
            runs.append([*(pj.relative_error(result.object, picture) for result in results), results[1].prior_weight])
        plain, smooth, weight = np.median(runs, axis=0)
        row(name, f"{plain:.2%}", f"{smooth:.2%}", float(weight))


def counts() -> None:
    """read noise on a smooth complex object under four smooth known masks, whose patterns are mostly dark"""
    header("read noise (photons)", "negatives cut off", "noise estimated", "noise given")
    for noise in (3, 30):
        runs = []
        for rng in draws():
            y, masks, truth = benches.dim(rng, noise)
            options = ({}, {}, {"gain": 1, "read_noise": noise})
            problems = [
                pj.Problem.from_intensities(values, masks, origin="corner", **given)
                for values, given in zip((np.maximum(y, 0), y, y), options, strict=True)
            ]
            runs.append([error(problem, truth) for problem in problems])
        row(noise, *(f"{x:.1%}" for x in np.median(runs, axis=0)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", pj.UniquenessWarning)
    main(__doc__, (auto, single, noise, counts))
