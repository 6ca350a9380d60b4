"""From a caller's arguments to the fields of a problem."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pumjax import checks
from pumjax.arithmetic import inverse_root, root, scale
from pumjax.checks import AnyArray
from pumjax.model.coupling import Coupling
from pumjax.model.noise import counts_of
from pumjax.model.positions import scan_of
from pumjax.optics.devices import mesh_for
from pumjax.optics.fft import FFT
from pumjax.optics.interface import Optics
from pumjax.optics.near_field import NearField
from pumjax.runtime import static_program
from pumjax.shapes import Shape
from pumjax.unknowns.constraints import Constraint, check_constraint
from pumjax.unknowns.phase_law import auto_bound
from pumjax.unknowns.smoothness import as_prior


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
    coupling: Coupling | None
    noise: tuple[Any, Any] | None = None
    """The gain and the read noise of intensities, and None for magnitudes."""


def as_optics(optics: Optics | None) -> Optics:
    """Return a caller's optics, or the plain FFT for None."""
    optics = FFT() if optics is None else optics
    checks.instance("optics", optics, Optics, "FarField(wavelength, distance, pixel, detector_pixel)")
    return optics


def shared_coupling(
    coupling: Coupling | None, mask_shifts: Any, object_shifts: Any, dtype: np.dtype, patterns: int | None = None
) -> Coupling | None:
    """Return the way in which a caller's patterns share one mask, or None if each has its own."""
    scan = scan_of(mask_shifts, object_shifts, dtype, patterns)
    if coupling is None:
        return scan
    checks.instance("coupling", coupling, Coupling, "Coupling, in a subclass of your own")
    if scan is not None:
        raise ValueError("Shifts and a coupling are both given. Let the coupling do the shifts, or leave it out.")
    if jax.tree_util.all_leaves([coupling]):
        raise ValueError(f"{type(coupling).__name__} is no pytree. Decorate it with jax.tree_util.register_dataclass.")
    if patterns not in (None, coupling.frame_count):
        raise ValueError(f"The coupling has {coupling.frame_count} frames, but there are {patterns} patterns.")
    arrays = jax.tree.map(lambda x: checks.array("a field of the coupling", x), coupling)
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, arrays)


def checked_fields(y: Any, mask: Any, options: Options) -> dict[str, Any]:
    """Check everything, and return it by the names of `Problem`."""
    name = "y (the magnitudes)" if options.noise is None else "y (the intensities)"
    checks.choice("origin", options.origin, ("corner", "center"))
    checks.choice("free_modulus", options.free_modulus, (True, False))
    check_constraint(options.constraint)
    optics, y, ndim, delta = as_optics(options.optics), checks.array(name, y), options.ndim, options.delta
    if y.dtype.kind == "c":
        raise ValueError(f"{name} is complex, but a detector records no phase. Pass abs(field) as magnitudes.")
    unknown_beam = mask is None and options.object_shifts is not None
    mask = checks.mask(_no_mask(y.shape, options, optics) if mask is None else mask)
    double = y.dtype == np.float64 or mask.dtype == np.complex128
    real = jax.dtypes.canonicalize_dtype(np.float64 if double else np.float32)
    shared = _checked_sharing(name, y.shape, mask.shape, options, real)

    stacked = mask.ndim > ndim
    y, mask = y if y.ndim > ndim else y[None], mask if stacked else mask[None]
    wave_shape = object_shape = mask.shape[1:]
    if shared is not None:
        wave_shape, object_shape = shared.wave_shape(mask.shape[1:]), shared.object_shape(mask.shape[1:])
    optics = optics.checked((len(y), *wave_shape), real)
    optics.check_shapes(name, wave_shape, y.shape[1:])
    delta, soft = checks.delta(delta, mask.shape, auto_bound(options.constraint))
    if unknown_beam:  # The default of 0 would pin the beam to its first guess.
        delta = checks.namespace(delta).where(delta.any(), delta, 1)
    support = None if options.support is None else checks.flags("support", options.support, object_shape)
    checks.lit(mask, None if shared else support)
    y, valid, counts = _patterns(name, y, options, real)
    uniform = checks.concrete(mask) and not unknown_beam and bool(checks.is_uniform(mask))
    if shared is not None:
        optics = optics.for_many_patterns()
        mask = _first_beam(y, valid, optics, wave_shape) if unknown_beam else mask
        # Under a caller's transformation, and with a table for each pattern, the patterns stay on one device.
        if checks.concrete(y, mask, optics, shared) and optics.patterns == 1:
            shared = dataclasses.replace(shared, mesh=mesh_for(len(y)))
    return {
        "magnitudes": y,
        "mask": mask.astype(np.result_type(real, np.complex64)),
        "delta": delta.astype(real),
        "support": support,
        "valid": valid,
        "constraint": options.constraint,
        "stacked": stacked,
        "optics": optics,
        "soft": soft,
        "prior": as_prior(options.prior, real),
        "counts": counts,
        "scan" if options.coupling is None else "coupling": shared,
        "free_modulus": options.free_modulus or unknown_beam,
        "uniform_masks": uniform,
    }


def _checked_sharing(name: str, data: Shape, mask: Shape, options: Options, real: np.dtype) -> Coupling | None:
    """Require patterns and masks that belong together, and return the `shared_coupling`."""
    ways = options.coupling, options.mask_shifts, options.object_shifts
    if all(way is None for way in ways):
        checks.stack_shapes(name, data, mask, options.ndim)
        if options.free_modulus:
            raise ValueError("free_modulus needs one mask at several positions. Give object_shifts or mask_shifts.")
        return None
    if (options.ndim, len(data)) != (2, 3):
        raise ValueError(f"{name} has shape {data}, but a shared mask needs a stack of flat patterns.")
    if len(mask) != 2:
        raise ValueError(f"mask has shape {mask}, but the patterns share one flat mask. Leave out its pattern axis.")
    checks.stack_shapes(name, data, (data[0], *mask), options.ndim)
    if options.constraint.relaxed != options.constraint:
        raise ValueError("For a shared mask, an unknown modulus is free_modulus=True. Use that with PhaseOnly().")
    shared = shared_coupling(*ways, real, data[0])
    if shared is not None and min(shared.object_shape(mask)) < 1:
        raise ValueError(f"The mask {mask} moves so far that this leaves nothing of it. Shifts are in pixels.")
    return shared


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


@static_program(2)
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
