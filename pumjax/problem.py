"""A phase retrieval problem: the data, and what is known of mask and object."""

import dataclasses
import math
import warnings
from dataclasses import dataclass, field
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pumjax import checks, theory
from pumjax.arithmetic import abs2, peak, root
from pumjax.constraints import Constraint, PhaseOnly, Unconstrained
from pumjax.farfield import Shape

Origin = Literal["corner", "center"]
_ANY_OBJECT = Unconstrained()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """The model ``Y_j = |FFT(zero_pad(mask_j · f))|`` with the unitary FFT, for patterns j = 1…J.

    Build one with `from_magnitudes` or `from_intensities`. The fields always carry the pattern axis.
    """

    magnitudes: Array
    """``Y``, shape (J, *M), with zero frequency at the corner and 0 in unmeasured pixels."""
    mask: Array
    """The complex estimate ``μ₀``, shape (J, *N)."""
    delta: Array
    """The bound on the phase error in units of π, shape (J, 1, ...) or (J, *N)."""
    support: Array | None
    """Where the object may be nonzero, shape N."""
    valid: Array | None
    """The measured pixels, shape (J, *M)."""
    constraint: Constraint = field(metadata={"static": True})
    stacked: bool = field(metadata={"static": True})
    """Whether the caller's arrays had the pattern axis. Results follow suit."""

    @classmethod
    def from_magnitudes(
        cls,
        y: Any,
        mask: Any,
        *,
        origin: Origin,
        delta: Any = 0.0,
        constraint: Constraint = _ANY_OBJECT,
        support: Any = None,
        valid: Any = None,
        ndim: int = 2,
    ) -> "Problem":
        """Check the input and build a problem.

        Args:
            y: Far-field magnitudes, shape M or (J, *M).
            mask: The complex mask estimate, shape N or (J, *N), with N ≤ M.
            origin: Where zero frequency lies in ``y`` and ``valid``: "corner", or "center" (index M // 2).
            delta: The mask's phase is right to within ±delta·π. A number, one for each pattern, or an array
                that broadcasts to the mask.
            constraint: The values that the object may take.
            support: Boolean, shape N. The object is zero where it is False.
            valid: Boolean, shape M or (J, *M). False marks a pixel that was not measured.
            ndim: 2 or 3. Three axes are a stack of 2-D patterns unless this is 3.
        """
        return _build(y, False, mask, origin, delta, constraint, support, valid, ndim)

    @classmethod
    def from_intensities(
        cls,
        y: Any,
        mask: Any,
        *,
        origin: Origin,
        delta: Any = 0.0,
        constraint: Constraint = _ANY_OBJECT,
        support: Any = None,
        valid: Any = None,
        ndim: int = 2,
    ) -> "Problem":
        """Like `from_magnitudes`, for squared magnitudes. Negative intensities count as zero."""
        return _build(y, True, mask, origin, delta, constraint, support, valid, ndim)

    @property
    def object_shape(self) -> Shape:
        """N."""
        return self.mask.shape[1:]

    @property
    def pattern_shape(self) -> Shape:
        """M."""
        return self.magnitudes.shape[1:]

    @property
    def ndim(self) -> int:
        """The number of spatial axes."""
        return self.mask.ndim - 1


def stack_mask(problem: Problem, mask: Any) -> Array:
    """Return a caller's mask with the pattern axis, in the problem's precision."""
    mask = jnp.asarray(mask)
    checks.shaped("mask", mask, problem.mask.shape, *[problem.object_shape] * (len(problem.mask) == 1))
    return mask.reshape(problem.mask.shape).astype(problem.mask.dtype)


def normalize(problem: Problem) -> tuple[Problem, Array, Array]:
    """Bring data and mask near 1, so that squares stay in range.

    Returns the scaled problem, and the factors that take its object and its mask back to the caller's units.
    """
    mask_unit = peak(problem.mask)
    data_unit = mask_unit if isinstance(problem.constraint, PhaseOnly) else _typical(problem.magnitudes)
    scaled = dataclasses.replace(
        problem,
        magnitudes=problem.magnitudes / data_unit,
        mask=problem.mask / mask_unit.astype(problem.mask.dtype),
    )
    return scaled, data_unit / mask_unit, mask_unit


def _typical(magnitudes: Array) -> Array:
    """Return the root mean square, without overflow."""
    top = peak(magnitudes)
    return top * root(jnp.mean(abs2(magnitudes / top)))


def _build(
    y: Any,
    squared: bool,
    mask: Any,
    origin: Origin,
    delta: Any,
    constraint: Constraint,
    support: Any,
    valid: Any,
    ndim: int,
) -> Problem:
    name = "y (the intensities)" if squared else "y (the magnitudes)"
    checks.choice("origin", origin, ("corner", "center"))
    checks.constraint(constraint)
    y, mask = checks.array(name, y), checks.mask(mask)
    if y.dtype.kind == "c":
        raise ValueError(f"{name} is complex, but a detector records no phase. Pass abs(field) as magnitudes.")
    checks.stack_shapes(name, y.shape, mask.shape, ndim)
    double = y.dtype == np.float64 or mask.dtype == np.complex128
    real = jax.dtypes.canonicalize_dtype(np.float64 if double else np.float32)
    xp = np if checks.concrete(y, valid) else jnp

    stacked = y.ndim > ndim
    y, mask = (y, mask) if stacked else (y[None], mask[None])
    y = y.astype(np.float64 if xp is np else real)
    delta = checks.delta(delta, mask.shape)
    if support is not None:
        support = checks.flags("support", support, mask.shape[1:])
    if valid is not None:
        valid = xp.broadcast_to(checks.flags("valid", valid, y.shape[1:], y.shape), y.shape)
        y = xp.where(valid, y, 0)
    checks.measured(name, y, signed=squared)
    checks.lit(mask, support)
    if squared:
        y = np.sqrt(np.maximum(y, 0)) if xp is np else root(y)
    if origin == "center":
        axes = tuple(range(1, ndim + 1))
        y, valid = xp.fft.ifftshift(y, axes), None if valid is None else xp.fft.ifftshift(valid, axes)
    checks.representable(name, y, real)
    if checks.concrete(mask, delta, support, valid):
        flaws = theory.flaws(constraint, mask, delta.astype(float), support, y.size if valid is None else valid.sum())
        if reason := next((reason for reason, holds in flaws.items() if holds), None):
            warnings.warn(f"This problem has no unique answer: {reason}", theory.UniquenessWarning, stacklevel=3)

    arrays = (y.astype(real), mask.astype(np.result_type(real, np.complex64)), delta.astype(real))
    problem = Problem(*jax.device_put((*arrays, support, valid)), constraint=constraint, stacked=stacked)  # type: ignore[misc]
    return _without_gain(problem) if constraint == PhaseOnly() else problem


@jax.jit
def _without_gain(problem: Problem) -> Problem:
    """Put the data in the units of an object of modulus 1, by Parseval's theorem.

    Noise and unmeasured pixels bias that estimate of the gain, so data within 10% of it stay as they are.
    """
    top = peak(problem.mask)
    light = abs2(problem.mask / top.astype(problem.mask.dtype))
    light = light if problem.support is None else jnp.where(problem.support[None], light, 0)
    share = 1 if problem.valid is None else jnp.mean(problem.valid, dtype=top.dtype)
    gain = _typical(problem.magnitudes) / top * root(math.prod(problem.magnitudes.shape) / share / light.sum())
    return dataclasses.replace(problem, magnitudes=problem.magnitudes / jnp.where(abs(gain - 1) < 0.1, 1, gain))
