"""The gradient of a converged solve, beside central differences and the gradient through a fixed number of steps."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import header, main, row
from speed import race

import pumjax as pj

SIDE, NOISE, STEP = 24, 0.02, 0.2
TRUTH = pj.simulate.image("astronaut", SIDE).astype(float)
BENCHES = {"Known mask": (0.0, None), "Delta 0.3": (0.3, None), "Delta 0.3 and a prior": (0.3, 2.5)}


def draw(delta: float, seed: int) -> tuple[np.ndarray, ...]:
    """Return a design, a direction in which to change it, exact magnitudes, and their noise."""
    rng = np.random.default_rng(seed)
    design, turn = np.exp(2j * np.pi * rng.random(TRUTH.shape)), rng.normal(size=(*TRUTH.shape, 2)) @ [1, 1j]
    made = design * np.exp(1j * np.pi * delta * rng.uniform(-1, 1, TRUTH.shape))
    clean = abs(np.fft.fft2(made * TRUTH, (2 * SIDE, 2 * SIDE), norm="ortho"))
    return design, turn, clean, NOISE * np.sqrt(np.mean(clean**2)) * rng.normal(size=clean.shape)


def error(delta: float, weight: float | None, change: jax.Array, drawn: tuple[Any, ...], **options: Any) -> jax.Array:
    """Return the squared error of a solve after four changes: of the data, the design, the distance and the weight."""
    design, turn, clean, noise = drawn
    optics = pj.FarField(500e-9, 0.1 * (1.001 + 0.002 * change[2]), 100e-6, 500e-6 / (2 * SIDE))
    mask, prior = design * jnp.exp(0.01 * (1 + change[1]) * turn), weight and pj.Smooth(weight * (1 + change[3]))
    known = {"delta": delta, "constraint": pj.NonNegative(), "optics": optics, "prior": prior}
    problem = pj.Problem.from_magnitudes(abs(clean + (1 + change[0]) * noise), mask, origin="corner", **known)
    return jnp.mean((pj.solve(problem, judge=False, **options).object.real - TRUTH) ** 2)


def differences(value: Callable[..., jax.Array], drawn: tuple[Any, ...], step: float = STEP) -> np.ndarray:
    """Return the central differences by each change."""
    return np.array([(value(step * one, drawn) - value(-step * one, drawn)) / (2 * step) for one in np.eye(4)])


def _gaps(slopes: list[np.ndarray], references: list[np.ndarray], count: int) -> list[str]:
    gaps = np.abs(np.array(slopes)[:, :count] / np.array(references)[:, :count] - 1)
    return [f"{np.median(gap):.1%} ({gap.max():.1%})" for gap in gaps.T] + [""] * (4 - count)


def implicit() -> None:
    """how far each slope lies from its central difference: the median and the largest of 7 draws"""
    jax.config.update("jax_enable_x64", True)
    header("bench", "gradient", "data", "design", "distance", "prior's weight", "time over a solve's")
    for name, (delta, weight) in BENCHES.items():
        for kind, options in {"converged": {}, "through 100 steps": {"steps": 100}}.items():
            value = jax.jit(functools.partial(error, delta, weight, **options))
            slope, draws, count = jax.jit(jax.grad(value)), [draw(delta, seed) for seed in range(7)], 3 + bool(weight)
            references = [differences(value, one) for one in draws]
            times = race(*(functools.partial(one, np.zeros(4), draws[0]) for one in (slope, value)))
            row(name, kind, *_gaps([slope(np.zeros(4), one) for one in draws], references, count), times[0] / times[1])
            if not options:
                shorter = [differences(value, one, STEP / 4) for one in draws]
                row(name, "a difference over a quarter of the step", *_gaps(shorter, references, count), "")


if __name__ == "__main__":
    main(__doc__, (implicit,))
