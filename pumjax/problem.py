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
from pumjax.inputs import Options, checked_fields
from pumjax.optics.counts import Counts
from pumjax.optics.devices import Distributed
from pumjax.optics.fft import FFT
from pumjax.optics.instrument import Instrument, as_instrument
from pumjax.optics.interface import Optics, Propagator, Sampling
from pumjax.optics.response import misaligned, realised_mask
from pumjax.optics.scan import Scan
from pumjax.priors.constraints import Constraint, Unconstrained
from pumjax.priors.smoothness import Prior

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
    scan: Scan | None = None
    """The positions, if all patterns share one mask. ``mask`` and ``delta`` then have a pattern axis of length 1."""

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
        mask_shifts: Any = None,
        object_shifts: Any = None,
        free_modulus: bool = False,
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
            mask_shifts: Shape (J, 2), in pixels: one mask moves, and ``g_j(r) = mask(r + s_j)·f(r)``. The object is
                smaller than the mask by the shifts' span. On each axis the smallest shift counts as 0.
            object_shifts: The object moves, and ``g_j(r) = mask(r)·f(r + s_j)``. It is larger by that span. With
                ``mask=None`` the mask is an unknown beam, and its first guess comes from the data.
            free_modulus: Fit that one mask's modulus too.
        """
        shifts = mask_shifts, object_shifts, free_modulus
        return _build(
            y, mask, Options(origin, delta, constraint, support, valid, ndim, optics, prior, instrument, *shifts)
        )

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
        mask_shifts: Any = None,
        object_shifts: Any = None,
        free_modulus: bool = False,
        gain: Any = None,
        read_noise: Any = None,
    ) -> "Problem":
        """Like `from_magnitudes`, for squared magnitudes. Keep the negative ones that subtracting a dark frame leaves.

        Args:
            gain: The intensity that one photon gives. By default it is found from the misfit.
            read_noise: The standard deviation of a dark pixel. By default it is found from the negative intensities.
        """
        shifts = mask_shifts, object_shifts, free_modulus
        options = Options(origin, delta, constraint, support, valid, ndim, optics, prior, instrument, *shifts)
        return _build(y, mask, options._replace(noise=(gain, read_noise)))

    @property
    def object_shape(self) -> Shape:
        """N."""
        return self.mask.shape[1:] if self.scan is None else self.scan.object_shape

    @property
    def wave_shape(self) -> Shape:
        """The shape of an exit wave: N, unless the object moves."""
        return self.mask.shape[1:] if self.scan is None else self.scan.patch_shape

    @property
    def free_modulus(self) -> bool:
        """Whether the mask's modulus is unknown."""
        return self.scan is not None and self.scan.free_modulus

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
        return (self.delta.max() == 0) & (not self.free_modulus)

    @property
    def true_optics(self) -> Optics:
        """The optics as the instrument has them."""
        return misaligned(self.optics, self.instrument, self.pattern_shape)

    def with_instrument(self, instrument: Instrument | None) -> "Problem":
        """Return this problem on another instrument, such as the one that a calibration found."""
        instrument = as_instrument(instrument, self.magnitudes.shape, self.magnitudes.dtype)
        design = self.mask if self.design is None else self.design
        if instrument is not None and instrument.has("scan") and self.scan is None:
            raise ValueError("The instrument has positions or jitter, but the problem has no shifts. Leave one out.")
        # Patterns that share a mask have their exposures in the scan.
        on_mask = instrument and instrument.with_numbers({"exposure": None} if self.scan else {})
        if on_mask is None or not on_mask.has("mask"):
            return dataclasses.replace(self, mask=design, design=None, instrument=instrument)
        return dataclasses.replace(self, mask=_realised(on_mask, design), design=design, instrument=instrument)

    def propagator(self) -> Propagator:
        """Compute the tables of the optics."""
        propagator = self.true_optics.propagator(self.wave_shape, self.pattern_shape)
        return Distributed(propagator, self.scan.mesh) if self.scan and self.scan.mesh else propagator

    @property
    def true_scan(self) -> Scan | None:
        """The scan as the instrument has it."""
        if self.scan is None or self.instrument is None:
            return self.scan
        return self.scan.corrected(self.instrument)

    def light_on_object(self, mask: Array) -> Array:
        """Return the light that all patterns together put on each pixel of the object."""
        scan = self.true_scan
        return jnp.sum(abs2(mask), axis=0) if scan is None else scan.light_on(not scan.moves_mask, mask[0])

    def light_on_masks(self, f: Array) -> Array:
        """Return the light that passes each pixel of the masks, if their modulus is 1."""
        scan = self.true_scan
        return (abs2(f) if scan is None else scan.light_on(scan.moves_mask, f))[None]

    def sampling(self) -> Sampling:
        """Tell what the geometry lets the data say."""
        sampling = self.optics.sampling(self.wave_shape, self.pattern_shape)
        return sampling._replace(in_view=True) if self.wave_shape != self.object_shape else sampling

    @property
    def measured(self) -> Any:
        """The number of measured pixels."""
        return math.prod(self.magnitudes.shape) if self.valid is None else self.valid.sum(dtype=self.delta.dtype)

    def flaws(self, smooth: bool) -> dict[str, Any]:
        """See `theory.flaws`. ``smooth`` says whether to count on a smooth object."""
        if self.scan is not None:
            return theory.scan_flaws(
                self.scan, self.constraint, self.delta, self.measured * self.sampling().independent
            )
        known = self.constraint, self.mask, self.delta, self.support
        return theory.flaws(*known, self.measured, self.sampling(), smooth)


_realised = jax.jit(realised_mask)


def stack_mask(problem: Problem, mask: Any) -> Array:
    """Return a caller's mask with the pattern axis, in the problem's precision."""
    mask = jnp.asarray(mask)
    checks.shaped("mask", mask, problem.mask.shape, *[problem.mask.shape[1:]] * (len(problem.mask) == 1))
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


def _build(y: Any, mask: Any, options: Options) -> Problem:
    problem = Problem(**checked_fields(y, mask, options))
    if checks.concrete(problem.mask, problem.delta, problem.support, problem.valid, problem.optics):
        _warn(problem)
    problem = jax.device_put(problem)
    if options.instrument is not None:
        problem = problem.with_instrument(options.instrument)
    return _without_gain(problem) if problem.constraint.relaxed.fixes_modulus else problem


def _warn(problem: Problem) -> None:
    """Warn of a geometry that loses information, and of the first reason why the answer is not unique."""
    flaws = problem.flaws(problem.prior is not None)
    lit = problem.mask[(..., *(slice(n) for n in problem.wave_shape))]
    if problem.support is not None and problem.support.shape == problem.wave_shape:
        lit = lit * problem.support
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
    flat = (jnp.ones(problem.object_shape, bool) if problem.support is None else problem.support).astype(waves.dtype)
    waves = waves * flat[None] if problem.scan is None else problem.scan.exit_waves(waves, flat)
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
