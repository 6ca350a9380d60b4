"""Results at large odd sizes against NumPy. A compiler's faults tend to begin beyond a power of two."""

import importlib.metadata

import jax
import numpy as np
import pytest
from helpers import normal, phases
from packaging.requirements import Requirement

import pumjax as pj


def test_the_jax_that_miscompiles_is_not_allowed():
    required = {one.name: one for one in map(Requirement, importlib.metadata.requires("pumjax"))}
    for name in ("jax", "jaxlib"):
        assert "0.10.2" not in required[name].specifier and importlib.metadata.version(name) in required[name].specifier


def test_a_batched_product_with_a_tall_matrix():
    rng = np.random.default_rng(0)
    matrices, vectors = rng.random((3, 32_771, 5), np.float32), rng.random((3, 5), np.float32)
    found = jax.jit(jax.vmap(lambda matrix, vector: (matrix @ vector).sum()))(matrices, vectors)
    np.testing.assert_allclose(found, np.einsum("jak,jk->j", matrices, vectors, dtype=float), rtol=1e-4)


@pytest.mark.parametrize(
    ("shape", "pattern", "period"),
    [((183, 181), (367, 363), None), ((183, 181), (367, 363), 371.3), ((301, 303), (605, 607), 611.7)],
    ids=["FFT", "matrices", "chirps"],
)
def test_frames_and_residuals_under_vmap(shape, pattern, period):
    rng = np.random.default_rng(0)
    objects, mask = normal(rng, 2, *shape).astype(np.complex64), phases(rng, *shape).astype(np.complex64)
    rows, columns = (
        np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(m) * m, np.arange(n)) / (period or m)) / np.sqrt(period or m)
        for n, m in zip(shape, pattern, strict=True)
    )
    expected = abs(rows @ (mask * objects) @ columns.T)
    optics = period and pj.FarField(1e-6, period * 1e-4, 1e-5, 1e-5)
    problem = pj.Problem.from_magnitudes(expected[0], mask, origin="corner", constraint=pj.Real(), optics=optics)

    found = jax.vmap(pj.predict_intensities, (None, 0))(problem, objects)[:, 0]
    assert np.linalg.norm(np.sqrt(found) - expected) < 1e-4 * np.linalg.norm(expected)
    residuals = jax.vmap(pj.relative_residual, (None, 0))(problem, objects.real)
    misfits = abs(rows @ (mask * objects.real) @ columns.T) - expected[:1]
    np.testing.assert_allclose(residuals, np.linalg.norm(misfits, axis=(1, 2)) / np.linalg.norm(expected[0]), rtol=1e-4)
