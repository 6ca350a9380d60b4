"""The transforms against NumPy's."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import normal, scene

from pumjax.model.misfit import fine_part, fine_share, spectrum_of
from pumjax.model.optics.fft import backpropagate, propagate, unroll


@pytest.mark.parametrize(("shape", "pattern"), [((13, 14), (25, 27)), ((5, 6, 7), (11, 9, 14))])
def test_transforms_with_their_adjoints_and_derivatives(shape, pattern, x64):
    rng, ndim = np.random.default_rng(0), len(shape)
    waves, axes = normal(rng, 2, *shape), range(1, ndim + 1)
    field = jax.jit(jax.vmap(lambda wave: propagate(wave, pattern)))(waves)
    np.testing.assert_allclose(unroll(field, ndim), np.fft.fftn(waves, pattern, axes, "ortho"), atol=1e-12)
    np.testing.assert_allclose(jax.jit(lambda x: backpropagate(x, shape))(field), waves, atol=1e-12)
    pulled = jax.jit(lambda x: jax.vjp(lambda wave: propagate(wave, pattern), waves)[1](x.conj())[0].conj())(field)
    np.testing.assert_allclose(pulled, waves, atol=1e-12)


@pytest.mark.parametrize("shape", [(2, 30, 41), (1, 9, 10, 12)])
def test_half_a_spectrum_gives_the_fine_part(shape, x64):
    error, axes = np.random.default_rng(0).normal(1, size=shape), range(1, len(shape))
    square = sum(k**2 for k in np.ix_(*map(np.fft.fftfreq, shape[1:])))
    fine = error - np.fft.ifftn(np.fft.fftn(error, axes=axes) * np.exp(-32 * np.pi**2 * square), axes=axes).real
    bench = dataclasses.replace(scene()[0].bench, pattern_shape=shape[1:])
    np.testing.assert_allclose(fine_part(bench, error), fine, atol=1e-12)
    np.testing.assert_allclose(
        fine_share(bench, spectrum_of(bench, error)), np.linalg.norm(fine) / np.linalg.norm(error)
    )
