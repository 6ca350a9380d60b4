"""Factorisations of small matrices. No other module calls LAPACK inside a program.

A batched LAPACK call waits for XLA's thread pool from inside that pool, and two in one program can stop a two-core
machine for good. So concrete matrices go to NumPy, and under ``vmap`` traced ones go one at a time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from pumjax._core.arithmetic import einsum, ratio
from pumjax._core.arrays import AnyArray, concrete
from pumjax._core.shapes import Array


def eigh(matrix: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the rising eigenvalues of a Hermitian matrix, and its eigenvectors as columns."""
    if not concrete(matrix):
        return _traced_eigh(matrix)
    matrix = np.asarray(matrix)
    if not np.isfinite(matrix).all():  # NumPy would raise, but a diverged fit must end with its status.
        return matrix[0].real * np.nan, matrix * np.nan
    values, vectors = np.linalg.eigh(matrix)
    return values, vectors


def inverse(matrix: AnyArray) -> AnyArray:
    """Return the inverse of a matrix that has one."""
    return np.linalg.inv(matrix) if concrete(matrix) else _traced_inverse(matrix)


@jax.custom_jvp
def _traced_eigh(matrix: Array) -> tuple[Array, Array]:
    return sequential_vmap(lambda one: tuple(jnp.linalg.eigh(one)))(matrix)


@_traced_eigh.defjvp
def _eigh_slope(given: tuple[Array], changes: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, vectors = _traced_eigh(*given)
    change = einsum("ka,kl,lb->ab", vectors.conj(), changes[0], vectors)
    gaps = values[None] - values[:, None]
    mixing = change * ratio(jnp.ones_like(gaps), gaps).astype(change.dtype)
    return (values, vectors), (jnp.diag(change).real, einsum("ka,ab->kb", vectors, mixing))


@jax.custom_jvp
def _traced_inverse(matrix: Array) -> Array:
    return sequential_vmap(jnp.linalg.inv)(matrix)


@_traced_inverse.defjvp
def _inverse_slope(given: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    result = _traced_inverse(*given)
    return result, -einsum("ak,kl,lb->ab", result, changes[0], result)
