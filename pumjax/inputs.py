"""From a caller's arguments to the fields of a problem."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pumjax import checks
from pumjax.arithmetic import Shape, inverse_root, root, scale
from pumjax.checks import AnyArray
from pumjax.optics.counts import counts_of
from pumjax.optics.devices import mesh_for
from pumjax.optics.fft import FFT
from pumjax.optics.interface import Optics
from pumjax.optics.near_field import NearField
from pumjax.optics.scan import Scan, flaw_of, scan_of
from pumjax.priors.constraints import Constraint, check_constraint
from pumjax.priors.mask_law import auto_bound
from pumjax.priors.smoothness import as_prior


class Options(NamedTuple):
    """The keyword arguments of `Problem.from_intensities`."""

    origin: str
    delta: Any
    constraint: Constraint
    support: Any
    valid: Any
    ndim: int
    optics: Optics | None
    prior: Any
    instrument: Any
    mask_shifts: Any
    object_shifts: Any
    free_modulus: bool
    noise: tuple[Any, Any] | None = None
    """The gain and the read noise of intensities, and None for magnitudes."""


def as_optics(optics: Optics | None) -> Optics:
    """Return a caller's optics, or the plain FFT for None."""
    optics = FFT() if optics is None else optics
    checks.instance("optics", optics, Optics, "FarField(wavelength, distance, pixel, detector_pixel)")
    return optics


def checked_fields(y: Any, mask: Any, options: Options) -> dict[str, Any]:
    """Check everything, and return it by the names of `Problem`."""
    name = "y (the magnitudes)" if options.noise is None else "y (the intensities)"
    checks.choice("origin", options.origin, ("corner", "center"))
    check_constraint(options.constraint)
    optics, y, ndim, delta = as_optics(options.optics), checks.array(name, y), options.ndim, options.delta
    if y.dtype.kind == "c":
        raise ValueError(f"{name} is complex, but a detector records no phase. Pass abs(field) as magnitudes.")
    shared = options.mask_shifts is not None or options.object_shifts is not None
    unknown_beam = mask is None and options.object_shifts is not None
    mask = checks.mask(_no_mask(y.shape, options, optics) if mask is None else mask)
    if shared and (ndim, y.ndim) != (2, 3):
        raise ValueError(f"{name} has shape {y.shape}, but shifts need a stack of flat patterns, one for each.")
    checks.stack_shapes(name, y.shape, (len(y), *mask.shape[-2:]) if shared else mask.shape, ndim)
    double = y.dtype == np.float64 or mask.dtype == np.complex128
    real = jax.dtypes.canonicalize_dtype(np.float64 if double else np.float32)
    free_modulus = options.free_modulus or unknown_beam
    scan = scan_of(options.mask_shifts, options.object_shifts, free_modulus, mask.shape, len(y), real)

    stacked = mask.ndim > ndim
    y, mask = y if y.ndim > ndim else y[None], mask if stacked else mask[None]
    wave_shape, object_shape = (scan.patch_shape, scan.object_shape) if scan else (mask.shape[1:],) * 2
    optics = optics.checked((len(y), *wave_shape), real)
    optics.check_shapes(name, wave_shape, y.shape[1:])
    if unknown_beam and checks.concrete(delta) and not isinstance(delta, str) and not np.any(delta):
        delta = 1.0
    delta, soft = checks.delta(delta, mask.shape, auto_bound(options.constraint))
    support = None if options.support is None else checks.flags("support", options.support, object_shape)
    checks.lit(mask, None if scan else support)
    y, valid, counts = _patterns(name, y, options, real)
    if scan is not None:
        optics = optics.for_many_patterns()
        mask = _first_beam(y, valid, optics, wave_shape) if unknown_beam else mask
        scan = _judged(scan, y, mask, optics, options.constraint)
    arrays = {"magnitudes": y, "mask": mask.astype(np.result_type(real, np.complex64)), "delta": delta.astype(real)}
    known = {"support": support, "valid": valid, "constraint": options.constraint, "stacked": stacked, "soft": soft}
    return arrays | known | {"optics": optics, "prior": as_prior(options.prior, real), "counts": counts, "scan": scan}


def _patterns(name: str, y: AnyArray, options: Options, real: np.dtype) -> tuple[AnyArray, AnyArray, Any]:
    """Return the magnitudes and the measured pixels with their origin at the corner, and the noise."""
    xp, valid = checks.namespace(y, options.valid), options.valid
    y = y.astype(np.float64 if xp is np else real)
    if valid is not None:
        valid = xp.broadcast_to(checks.flags("valid", valid, y.shape[1:], y.shape), y.shape)
        y = xp.where(valid, y, 0)
    checks.measured(name, y, signed=options.noise is not None)
    if options.origin == "center":
        axes = tuple(range(1, y.ndim))
        y, valid = xp.fft.ifftshift(y, axes), None if valid is None else xp.fft.ifftshift(valid, axes)
    counts = None
    if options.noise is not None:
        counts, y = counts_of(y, *options.noise, real), np.sqrt(np.maximum(y, 0)) if xp is np else root(y)
    checks.representable(name, y, real)
    return y.astype(real), valid, counts


def _no_mask(data: Shape, options: Options, optics: Optics) -> np.ndarray:
    """Return masks of ones, as large as the support or as all that lights the detector."""
    beam = options.object_shifts is not None
    if options.support is not None and not beam:
        shape = checks.array("support", options.support).shape
    elif isinstance(optics, NearField) and len(data) in (2, 3):
        shape = optics.checked((1, *data)[-3:], np.dtype(float)).lit_shape(data[-2:])
    elif beam:
        shape = data[-2:]
    else:
        raise ValueError("With no mask, the object's size is unknown. Give a support, or a mask of ones.")
    return np.ones(shape if beam else data[: -len(shape)] + shape, np.complex64)


def _first_beam(y: AnyArray, valid: AnyArray, optics: Optics, shape: Shape) -> AnyArray:
    """Guess a beam: the root of the mean pattern, taken back to the object."""
    seen = np.ones(y.shape, bool) if valid is None else valid
    top = y.max()
    total, count = ((y / top) ** 2).sum(axis=0), seen.sum(axis=0).astype(y.dtype)
    mean = checks.namespace(y, valid).where(count > 0, total / (count + (count == 0)), total.sum() / count.sum())
    beam = _taken_back(optics, mean**0.5, shape)
    return (np.asarray(beam) if checks.concrete(beam) else beam) * top


@functools.partial(jax.jit, static_argnums=2)
def _taken_back(optics: Optics, magnitudes: AnyArray, shape: Shape) -> AnyArray:
    propagator = optics.propagator(shape, magnitudes.shape)
    if optics.images:  # Correct a flat beam, so that its margin is as bright as the pattern's rim.
        rim = jnp.concatenate([magnitudes[len(magnitudes) // 2], magnitudes[:, magnitudes.shape[1] // 2]])
        flat = jnp.full((optics.patterns, *shape), rim.mean() + 0j)
        field = propagator.forward(flat)
        factor = propagator.arrange(magnitudes[None]) * inverse_root(propagator.power(field)) - 1
        return (flat + propagator.pull_back(scale(field, propagator.per_sample(factor))))[:1]
    # The field of a point in the middle has the phases that put the beam there.
    point = jnp.zeros((1, *shape), jnp.result_type(magnitudes.dtype, 1j)).at[0, shape[0] // 2, shape[1] // 2].set(1)
    field = propagator.forward(point)
    factor = propagator.arrange(magnitudes[None]) * inverse_root(propagator.power(field))
    return propagator.pull_back(scale(field, propagator.per_sample(factor)))


def _judged(scan: Scan, y: AnyArray, mask: AnyArray, optics: Optics, constraint: Constraint) -> Scan:
    """Note what is wrong with the positions, and the devices to use."""
    if constraint.relaxed != constraint:
        raise ValueError("With shifts, an unknown modulus is free_modulus=True. Use that with PhaseOnly().")
    # Under a caller's transformation, and with a table for each pattern, the patterns stay on one device.
    mesh = mesh_for(len(y)) if checks.concrete(y, mask, optics) and optics.patterns == 1 else None
    flaw = flaw_of(scan, mask[0] if checks.concrete(mask) else np.ones(mask.shape[1:]))
    return dataclasses.replace(scan, flaw=flaw, mesh=mesh)
