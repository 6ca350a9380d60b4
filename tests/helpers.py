"""Small problems. Tests share their shapes, and so their compiled programs."""

import contextlib

import jax
import numpy as np
import pytest

import pumjax as pj

SHAPE, PATTERN = (27, 32), (55, 64)
SECTOR = pj.Sector(0, np.pi / 2)
CLASSES = {"nonnegative": pj.NonNegative(), "sector": SECTOR, "unconstrained": pj.Unconstrained(), "real": pj.Real()}


def scene(kind="nonnegative", seed=0, delta=0.3, **options):
    picture = pj.simulate.image("camera", SHAPE)
    key = jax.random.key(seed)
    return pj.simulate.measure(key, picture, constraint=CLASSES[kind], delta=delta, pattern_shape=PATTERN, **options)


def error(result, truth):
    return float(pj.relative_error(result.object, getattr(truth, "object", truth)))


def rebuilt(problem, y=None, mask=None, **changes):
    """Return the problem with some inputs replaced."""
    keep = slice(None) if problem.stacked else 0
    y = np.asarray(problem.magnitudes)[keep] if y is None else y
    mask = np.asarray(problem.mask)[keep] if mask is None else mask
    options = {"origin": "corner", "delta": problem.delta, "constraint": problem.constraint} | changes
    return pj.Problem.from_magnitudes(y, mask, **options)


def normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def phases(rng, *shape, spread=1.0):
    return np.exp(1j * np.pi * spread * rng.uniform(-1, 1, shape))


def magnitudes(waves, shape):
    return np.abs(np.fft.fftn(waves, shape, range(-len(shape), 0), norm="ortho"))


@contextlib.contextmanager
def compilations():
    """Collect an entry for each program that XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def slow(*values):
    """Return a case that the README's command leaves to CI, to stay within its time."""
    return pytest.param(*values, marks=pytest.mark.slow)


def some_thorough(values, in_ci):
    """Return parameters of which CI runs only the first ``in_ci``, to stay within its time."""
    return [pytest.param(value, marks=[pytest.mark.thorough] * (index >= in_ci)) for index, value in enumerate(values)]
