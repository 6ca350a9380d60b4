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
from pumjax.arithmetic import Shape, abs2, peak, root
from pumjax.optics.counts import Counts, counts_of
from pumjax.optics.fft import FFT
from pumjax.optics.instrument import Instrument, as_instrument
from pumjax.optics.interface import Optics, Propagator, Sampling
from pumjax.optics.near_field import NearField
from pumjax.optics.response import misaligned, realised_mask
from pumjax.priors.constraints import Constraint, Unconstrained, check_constraint
from pumjax.priors.mask_law import auto_bound
from pumjax.priors.smoothness import Prior, as_prior

Origin = Literal["corner", "center"]
_ANY_OBJECT = Unconstrained()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """The model ``Y_j = |optics_j(mask_j · f)|`` for patterns j = 1…J. The default optics are a padded, unitary FFT.

    Build one with `from_magnitudes` or `from_intensities`. The fields always carry the pattern axis.
    """

    magnitudes: Array
    """``Y``, shape (J, *M), with the origin at the corner and 0 in unmeasured pixels."""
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
    optics: Optics = FFT()  # noqa: RUF009
    soft: Array | None = None
    """The patterns whose delta is "auto", shape (J, 1, ...). For them ``delta`` only guides the search."""
    prior: Prior | None = None
    counts: Counts | None = None
    """The detector's noise, if it has read noise."""
    instrument: Instrument | None = None
    design: Array | None = None
    """The caller's masks, if the instrument has changed them into ``mask``."""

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
        optics: Optics | None = None,
        prior: Any = None,
        instrument: Instrument | None = None,
    ) -> "Problem":
        """Check the input and build a problem.

        Args:
            y: The magnitudes on the detector, shape M or (J, *M).
            mask: The complex mask estimate, shape N or (J, *N). In the near field, None stands for no mask, and
                gives the object a margin around the detector's field of view.
            origin: Where zero frequency lies in ``y`` and ``valid``: "corner", or "center" (index M // 2).
                Near-field patterns as a camera records them are "center".
            delta: The mask's phase is right to within ±delta·π. A number, one for each pattern, or an array
                that broadcasts to the mask. "auto", also for single patterns, needs no bound.
            constraint: The values that the object may take.
            support: Boolean, shape N. The object is zero where it is False.
            valid: Boolean, shape M or (J, *M). False marks a pixel that was not measured.
            ndim: 2 or 3. Three axes are a stack of 2-D patterns unless this is 3.
            optics: A `FarField` or `NearField`. The default is a plain FFT, which needs N ≤ M.
            prior: `Smooth()`, a `Denoiser` or its function. By default the answer is not regularised.
            instrument: The bench's known defects, such as an earlier ``result.instrument``.
        """
        return _build(y, mask, origin, delta, constraint, support, valid, ndim, optics, prior, instrument, None)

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
        optics: Optics | None = None,
        prior: Any = None,
        instrument: Instrument | None = None,
        gain: Any = None,
        read_noise: Any = None,
    ) -> "Problem":
        """Like `from_magnitudes`, for squared magnitudes. Keep the negative ones that subtracting a dark frame leaves.

        Args:
            gain: The intensity that one photon gives. By default it is found from the misfit.
            read_noise: The standard deviation of a dark pixel. By default it is found from the negative intensities.
        """
        return _build(
            y, mask, origin, delta, constraint, support, valid, ndim, optics, prior, instrument, (gain, read_noise)
        )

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

    @property
    def masks_known(self) -> Array:
        """Whether every mask is known exactly."""
        return self.delta.max() == 0

    @property
    def true_optics(self) -> Optics:
        """The optics as the instrument has them."""
        return misaligned(self.optics, self.instrument, self.pattern_shape)

    def with_instrument(self, instrument: Instrument | None) -> "Problem":
        """Return this problem on another instrument, such as the one that a calibration found."""
        instrument = as_instrument(instrument, self.magnitudes.shape, self.magnitudes.dtype)
        design = self.mask if self.design is None else self.design
        if instrument is None or not instrument.has("mask"):
            return dataclasses.replace(self, mask=design, design=None, instrument=instrument)
        return dataclasses.replace(self, mask=_realised(instrument, design), design=design, instrument=instrument)

    def propagator(self) -> Propagator:
        """Compute the tables of the optics."""
        return self.true_optics.propagator(self.object_shape, self.pattern_shape)

    def sampling(self) -> Sampling:
        """Tell what the geometry lets the data say."""
        return self.optics.sampling(self.object_shape, self.pattern_shape)

    @property
    def measured(self) -> Any:
        """The number of measured pixels."""
        return math.prod(self.magnitudes.shape) if self.valid is None else self.valid.sum(dtype=self.delta.dtype)

    def flaws(self, smooth: bool) -> dict[str, Any]:
        """See `theory.flaws`. ``smooth`` says whether to count on a smooth object."""
        known = self.constraint, self.mask, self.delta, self.support
        return theory.flaws(*known, self.measured, self.sampling(), smooth)


_realised = jax.jit(realised_mask)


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
    data_unit = mask_unit if problem.constraint.fixes_modulus else _typical(problem.magnitudes)
    scaled = dataclasses.replace(
        problem,
        magnitudes=problem.magnitudes / data_unit,
        counts=jax.tree.map(lambda x: x / data_unit, problem.counts),
        instrument=problem.instrument and problem.instrument.in_units(data_unit),
        mask=problem.mask / mask_unit.astype(problem.mask.dtype),
        design=None if problem.design is None else problem.design / mask_unit.astype(problem.mask.dtype),
    )
    return scaled, data_unit / mask_unit, mask_unit


def _typical(magnitudes: Array) -> Array:
    """Return the root mean square, without overflow."""
    top = peak(magnitudes)
    return top * root(jnp.mean(abs2(magnitudes / top)))


def _build(
    y: Any,
    mask: Any,
    origin: Origin,
    delta: Any,
    constraint: Constraint,
    support: Any,
    valid: Any,
    ndim: int,
    optics: Optics | None,
    prior: Any,
    instrument: Instrument | None,
    noise: tuple[Any, Any] | None,
) -> Problem:
    """``noise`` is the gain and the read noise of intensities, and None for magnitudes."""
    squared = noise is not None
    name = "y (the intensities)" if squared else "y (the magnitudes)"
    checks.choice("origin", origin, ("corner", "center"))
    check_constraint(constraint)
    optics = as_optics(optics)
    y = checks.array(name, y)
    if y.dtype.kind == "c":
        raise ValueError(f"{name} is complex, but a detector records no phase. Pass abs(field) as magnitudes.")
    mask = checks.mask(_no_mask(y.shape, support, optics) if mask is None else mask)
    checks.stack_shapes(name, y.shape, mask.shape, ndim)
    double = y.dtype == np.float64 or mask.dtype == np.complex128
    real = jax.dtypes.canonicalize_dtype(np.float64 if double else np.float32)
    xp = checks.namespace(y, valid)

    stacked = y.ndim > ndim
    y, mask = (y, mask) if stacked else (y[None], mask[None])
    y = y.astype(np.float64 if xp is np else real)
    optics = optics.checked(mask.shape, real)
    optics.check_shapes(name, mask.shape[1:], y.shape[1:])
    delta, soft = checks.delta(delta, mask.shape, auto_bound(constraint))
    prior = as_prior(prior, real)
    if support is not None:
        support = checks.flags("support", support, mask.shape[1:])
    if valid is not None:
        valid = xp.broadcast_to(checks.flags("valid", valid, y.shape[1:], y.shape), y.shape)
        y = xp.where(valid, y, 0)
    checks.measured(name, y, signed=squared)
    checks.lit(mask, support)
    if origin == "center":
        axes = tuple(range(1, ndim + 1))
        y, valid = xp.fft.ifftshift(y, axes), None if valid is None else xp.fft.ifftshift(valid, axes)
    counts = None if noise is None else counts_of(y, *noise, real)
    if squared:
        y = np.sqrt(np.maximum(y, 0)) if xp is np else root(y)
    checks.representable(name, y, real)
    arrays = (y.astype(real), mask.astype(np.result_type(real, np.complex64)), delta.astype(real))
    problem = Problem(*arrays, support, valid, constraint, stacked, optics, soft, prior, counts)
    if checks.concrete(mask, delta, support, valid, optics):
        _warn(problem)
    problem = jax.device_put(problem)
    if instrument is not None:
        problem = problem.with_instrument(instrument)
    return _without_gain(problem) if constraint.relaxed.fixes_modulus else problem


def as_optics(optics: Optics | None) -> Optics:
    """Return a caller's optics, or the plain FFT for None."""
    optics = FFT() if optics is None else optics
    checks.instance("optics", optics, Optics, "FarField(wavelength, distance, pixel, detector_pixel)")
    return optics


def _no_mask(data: Shape, support: Any, optics: Optics) -> np.ndarray:
    """Return masks of ones, for an object as large as its support or as all that lights the detector."""
    if support is not None:
        shape = checks.array("support", support).shape
    elif isinstance(optics, NearField) and len(data) in (2, 3):
        shape = optics.checked((1, *data)[-3:], np.dtype(float)).lit_shape(data[-2:])
    else:
        raise ValueError("With no mask, the object's size is unknown. Give a support, or a mask of ones.")
    return np.ones(data[: -len(shape)] + shape, np.complex64)


def _warn(problem: Problem) -> None:
    """Warn of a geometry that loses information, and of the first reason why the answer is not unique."""
    flaws = problem.flaws(problem.prior is not None)
    lit = problem.mask if problem.support is None else problem.mask * problem.support
    messages = problem.optics.shortcomings(np.asarray(lit), problem.pattern_shape, flaws[theory.TOO_FEW])
    if reason := next((reason for reason, holds in flaws.items() if holds), None):
        message = " ".join([f"This problem has no unique answer: {reason}", *messages])
        warnings.warn(message, theory.UniquenessWarning, stacklevel=4)
    elif messages:
        warnings.warn(" ".join(messages), stacklevel=4)


@jax.jit
def _without_gain(problem: Problem) -> Problem:
    """Put the data in the units of an object of modulus 1, from the light that a flat one would send.

    Noise and unmeasured pixels bias that estimate of the gain, so data within 10% of it stay as they are.
    """
    top = peak(problem.mask)
    waves = problem.mask / top.astype(problem.mask.dtype)
    waves = waves if problem.support is None else jnp.where(problem.support[None], waves, 0)
    propagator = problem.propagator()
    light = jnp.sum(abs2(waves if propagator.unitary else propagator.forward(waves)))
    share = 1 if problem.valid is None else jnp.mean(problem.valid, dtype=top.dtype)
    gain = _typical(problem.magnitudes) / top * root(math.prod(problem.magnitudes.shape) / share / light)
    gain = jnp.where(abs(gain - 1) < 0.1, 1, gain)
    magnitudes, counts = jax.tree.map(lambda x: x / gain, (problem.magnitudes, problem.counts))
    return dataclasses.replace(
        problem,
        magnitudes=magnitudes,
        counts=counts,
        instrument=problem.instrument and problem.instrument.in_units(gain),
    )
