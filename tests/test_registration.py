"""Shifted and twin images are moved back."""

import jax
import numpy as np
import pytest
from helpers import CLASSES, error, phases, rebuilt, scene

import pumjax as pj
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.couplings.registration import register

pytestmark = pytest.mark.filterwarnings("ignore::pumjax.UniquenessWarning")


@pytest.mark.parametrize(("shape", "twin"), [((20, 23), False), ((20, 23), True), ((7, 8, 9), True)])
def test_a_planted_shift_or_twin_is_undone(shape, twin):
    rng, axes = np.random.default_rng(0), tuple(range(-len(shape), 0))
    f = rng.uniform(0.5, 1, shape) * np.exp(0.5j * np.pi * rng.random(shape))
    design = np.stack([phases(rng, *shape), np.ones(shape)])
    made = design * np.stack([phases(rng, *shape, spread=0.6), np.ones(shape)])
    options = {"origin": "corner", "delta": [0.6, 0], "constraint": CLASSES["sector"], "ndim": len(shape)}
    problem = pj.Problem.from_magnitudes(np.ones((2, *(2 * n for n in shape))), design, **options)
    wrong = (1j * np.flip(f).conj(), np.flip(made, axes).conj()) if twin else (f, made)
    wrong_f, wrong_mask = (np.roll(x, (3, -2), (-2, -1)) for x in wrong)

    registered = jax.jit(lambda *x: register(Estimate(*x), problem.laws()[0], problem.constraint))
    moved, (found, mask) = registered(wrong_f, wrong_mask * np.exp(2j))
    assert moved and not registered(f, made)[0] and not registered(f, phases(rng, 2, *shape))[0]
    np.testing.assert_allclose(found, f, atol=1e-5)
    np.testing.assert_allclose(mask, made, atol=0.25)  # The mean of its errors is not known.


@pytest.mark.slow
def test_a_solve_leaves_the_shift_that_it_starts_from():
    problem, _ = scene("sector")
    rng, inside = np.random.default_rng(0), np.zeros(problem.object_shape)
    inside[3:-3, 3:-3] = 1
    f = inside * rng.uniform(0.5, 1, inside.shape) * np.exp(0.5j * np.pi * rng.random(inside.shape))
    made = problem.mask * phases(rng, *problem.mask.shape, spread=0.7 * np.asarray(problem.delta > 0))
    problem = rebuilt(problem, y=abs(pj.far_field(problem, f, made)), delta=[0.7, 0])
    start = tuple(np.roll(x, 2, -1) for x in (f, made))
    result = pj.solve(problem, pj.Joint(attempts=2), start=start)
    history = np.asarray(result.history)
    assert error(result, f) < 1e-3
    assert history[20] > 0.02 and history.max() < 0.25  # It was stuck, and then needed no random start.
