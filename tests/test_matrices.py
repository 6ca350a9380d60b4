"""Small factorisations: right, differentiable, and never one batched LAPACK call, which can hang two cores."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from helpers import normal, phases

import pumjax as pj
from pumjax._core.matrices import eigh, inverse


def lapack_ranks(function, *arguments):
    """Return the number of axes of the matrix in each LAPACK call of a program."""
    calls = re.findall(r"@lapack_\w+\(.*: \(tensor<((?:\d+x)*)", jax.jit(function).lower(*arguments).as_text())
    return [shape.count("x") for shape in calls]


def hermitian(count, side):
    halves = normal(np.random.default_rng(0), count, side, side)
    return halves @ halves.conj().swapaxes(1, 2)


def test_values_and_slopes_under_vmap(x64):
    stack, change = hermitian(3, 4), hermitian(4, 4)[1:]

    def summary(matrix):
        values, vectors = eigh(matrix)
        return values, abs(vectors) ** 2, inverse(matrix)

    batched = jax.vmap(summary)
    found, slopes = jax.jit(lambda *pair: jax.jvp(batched, pair[:1], pair[1:]))(stack, change)
    for index, (matrix, way) in enumerate(zip(stack, change, strict=True)):
        ahead, behind = summary(matrix + 1e-7 * way), summary(matrix - 1e-7 * way)
        for value, slope, high, low in zip(found, slopes, ahead, behind, strict=True):
            np.testing.assert_allclose(value[index], (high + low) / 2, atol=1e-7)
            np.testing.assert_allclose(slope[index], (high - low) / 2e-7, rtol=1e-4, atol=1e-5)
    assert set(lapack_ranks(batched, stack)) == {2}
    assert 3 in lapack_ranks(jax.vmap(jnp.linalg.eigh), stack)


def test_a_bandwidth_under_vmap_has_no_batched_call():
    mask = phases(np.random.default_rng(0), 8, 8)

    def model(width):
        optics = pj.FarField(633e-9, 4.5e-3, 32e-6, 5.5e-6, bandwidth=width, line_count=3)
        problem = pj.Problem.from_intensities(np.ones((16, 16)), mask, origin="corner", optics=optics)
        return pj.solve(problem, pj.Joint(schedule=[pj.Stage(1, 0.9)]), judge=False).object

    assert set(lapack_ranks(jax.vmap(model), np.float32([5e-9, 9e-9]))) == {2}


def test_no_other_module_calls_lapack_in_a_program():
    paths = [path for path in Path(pj.__file__).parent.rglob("*.py") if path.name != "matrices.py"]
    assert [path.name for path in paths if re.search(r"(jnp|xp|lax|jax\.scipy)\.linalg", path.read_text())] == []
