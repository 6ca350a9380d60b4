"""From a caller's arguments to the fields of a problem."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from pumjax import checks
from pumjax.arithmetic import root
from pumjax.checks import AnyArray
from pumjax.first_masks import first_beam, first_plate, no_mask, stand_in, unknown_shape
from pumjax.model.coupling import Coupling
from pumjax.model.empty import EmptyFrames
from pumjax.model.noise import counts_of
from pumjax.model.positions import scan_of
from pumjax.model.separate import SeparateMasks
from pumjax.model.series import Series
from pumjax.optics.devices import mesh_for
from pumjax.optics.fft import FFT
from pumjax.optics.interface import Optics
from pumjax.shapes import Shape
from pumjax.unknowns.constraints import Constraint, check_constraint
from pumjax.unknowns.mask_law import UnknownMask
from pumjax.unknowns.phase_law import auto_bound
from pumjax.unknowns.smoothness import Smooth, as_prior

_MOST_UNKNOWNS = 0.8  # For each pixel of the detector. With more, a near field cannot give a value for every pixel.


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
    series: bool
    empty: Any
    empty_exposure: Any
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
    for switch in ("free_modulus", "series"):
        checks.choice(switch, getattr(options, switch), (True, False))
    check_constraint(options.constraint)
    optics, y, ndim = as_optics(options.optics), _readings(name, y), options.ndim
    y = y[None] if options.series and y.ndim == 2 else y
    unknown_beam, unknown_mask = mask is None and options.object_shifts is not None, isinstance(mask, UnknownMask)
    mask = checks.mask(_given_mask(mask, y.shape, options, optics))
    double = y.dtype == np.float64 or mask.dtype == np.complex128
    real = jax.dtypes.canonicalize_dtype(np.float64 if double else np.float32)
    shared = _checked_sharing(name, y.shape, mask.shape, options, real)

    stacked = mask.ndim > ndim
    y, mask = y if y.ndim > ndim else y[None], mask if stacked else mask[None]
    coupling = shared or SeparateMasks(len(mask))
    wave_shape, object_shape = coupling.wave_shape(mask.shape[1:]), coupling.object_shape(mask.shape[1:])
    optics = optics.checked((len(y), *wave_shape), real)
    optics.check_shapes(name, wave_shape, y.shape[1:])
    delta, soft = checks.delta(1.0 if unknown_mask else options.delta, mask.shape, auto_bound(options.constraint))
    if unknown_beam:  # The default of 0 would pin the beam to its first guess.
        delta = checks.namespace(delta).where(delta.any(), delta, 1)
    support = _support(options, object_shape)
    checks.lit(mask, None if shared else support)
    frames = len(y)
    y, valid, empty = _with_empty(y, coupling, options, real)
    optics = optics.of_frames(np.arange(len(y)) % frames)
    y, valid, counts = _patterns(name, y, options._replace(valid=valid), real)

    # A series or an empty frame leaves each object one frame, which may not be enough without a guess of its kind.
    alone = coupling.frames_per_object == 1 and (options.series or empty is not None)
    smooth = alone and optics.images and _too_few_data(y.size, object_shape, mask.size * unknown_mask, options)
    has_twin = alone and not smooth and not options.constraint.excludes_twin
    prior = Smooth() if options.prior is None and has_twin else options.prior
    if unknown_mask and not (alone and optics.images):
        mask = stand_in(mask.shape)
    elif unknown_mask:
        shown = slice(None) if empty is None else slice(frames, None)
        seen = None if valid is None else valid[shown]
        mask = first_plate(y[shown], seen, optics, wave_shape, options.free_modulus)
    uniform = checks.concrete(mask) and not (unknown_beam or unknown_mask) and bool(checks.is_uniform(mask))
    if shared is not None:
        optics = optics.for_many_patterns()
        mask = first_beam(y, valid, optics, wave_shape) if unknown_beam else mask
        # Under a caller's transformation, and with a table for each pattern, the patterns stay on one device.
        if checks.concrete(y, mask, optics, shared) and optics.patterns == 1:
            shared = dataclasses.replace(shared, mesh=mesh_for(frames))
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
        "prior": as_prior(prior, real),
        "counts": counts,
        "scan" if options.coupling is None else "coupling": None if options.series else shared,
        "free_modulus": options.free_modulus or unknown_beam,
        "uniform_masks": uniform,
        "series": options.series,
        "empty": empty,
        "designed": not unknown_mask,
        "smooth": smooth,
    }


def _readings(name: str, y: Any) -> AnyArray:
    y = checks.array(name, y)
    if y.dtype.kind == "c":
        raise ValueError(f"{name} is complex, but a detector records no phase. Pass abs(field) as magnitudes.")
    return y


def _shares_mask(options: Options) -> bool:
    ways = options.coupling, options.mask_shifts, options.object_shifts
    return options.series or any(way is not None for way in ways)


def _given_mask(mask: Any, data: Shape, options: Options, optics: Optics) -> Any:
    """Return the caller's mask, or ones in the shape of one that is missing or unknown."""
    if mask is None:
        beam = options.object_shifts is not None
        return no_mask(data, optics, options.support, beam, beam or options.series)
    if mask is UnknownMask:
        raise ValueError("mask is the class UnknownMask. Pass an instance, such as pumjax.UnknownMask((64, 64)).")
    if not isinstance(mask, UnknownMask):
        return mask
    if not _shares_mask(options) and options.empty is None:
        raise ValueError(
            "One object cannot be told from an UnknownMask. Add a frame with no object (empty=), give several "
            "objects (series=True), or move the mask (mask_shifts=)."
        )
    if isinstance(options.delta, str) or (checks.concrete(options.delta) and np.any(options.delta)):
        raise ValueError("delta bounds the error of a design, but an UnknownMask has none. Leave delta out.")
    if options.ndim != 2:
        raise ValueError("An UnknownMask is flat, but ndim is 3. Give the volume's design.")
    scan = scan_of(options.mask_shifts, None, np.dtype(float))
    shape = unknown_shape(mask, data, optics, (0, 0) if scan is None else scan.span)
    return np.ones(shape if _shares_mask(options) else data[:-2] + shape, np.complex64)


def _checked_sharing(name: str, data: Shape, mask: Shape, options: Options, real: np.dtype) -> Coupling | None:
    """Require patterns and masks that belong together, and return the way in which they share one mask, if they do."""
    if options.constraint.relaxed != options.constraint and (_shares_mask(options) or options.empty is not None):
        raise ValueError("For a shared mask, an unknown modulus is free_modulus=True. Use that with PhaseOnly().")
    if not _shares_mask(options):
        checks.stack_shapes(name, data, mask, options.ndim)
        if options.free_modulus and options.empty is None:
            raise ValueError(
                "free_modulus needs one mask at several positions, or frames with no object. "
                "Give object_shifts, mask_shifts or empty."
            )
        return None
    if (options.ndim, len(data)) != (2, 3):
        raise ValueError(f"{name} has shape {data}, but a shared mask needs a stack of flat patterns.")
    if len(mask) != 2:
        raise ValueError(f"mask has shape {mask}, but the patterns share one flat mask. Leave out its pattern axis.")
    checks.stack_shapes(name, data, (data[0], *mask), options.ndim)
    shared = shared_coupling(options.coupling, options.mask_shifts, options.object_shifts, real, data[0])
    if options.series:
        return series_of(data[0], shared)
    if shared is not None and min(shared.object_shape(mask)) < 1:
        raise ValueError(f"The mask {mask} moves so far that this leaves nothing of it. Shifts are in pixels.")
    return shared


def series_of(count: int, other: Coupling | None) -> Series:
    """Return the coupling of a series, which can have no ``other`` one."""
    if other is not None:
        raise ValueError(
            "In a series each frame has an object of its own, but shifts or a coupling show one object in all. "
            "Leave out one of the two."
        )
    return Series(count)


def _support(options: Options, shape: Shape) -> AnyArray | None:
    """A series may have one support for all its objects."""
    if options.support is None:
        return None
    support = checks.flags("support", options.support, shape, shape[options.series :])
    return checks.namespace(support).broadcast_to(support, shape)


def _with_empty(
    y: AnyArray, coupling: Coupling, options: Options, real: np.dtype
) -> tuple[AnyArray, Any, EmptyFrames | None]:
    """Return the frames with the empty ones after them, the measured pixels of all, and a record of the empty ones."""
    if options.empty is None:
        if options.empty_exposure is not None:
            raise ValueError("empty_exposure is given, but no empty frame. Give empty too, or leave it out.")
        return y, options.valid, None
    empty, pattern = _readings("empty", options.empty), y.shape[1:]
    empty = empty[None] if empty.ndim == len(pattern) else empty
    checks.shaped("each empty frame", empty[0], pattern)
    if len(empty) != coupling.mask_count and not (coupling.shifts_mask and len(empty) == len(y)):
        raise ValueError(
            f"The number of empty frames is {len(empty)}, and that of masks is {coupling.mask_count}. Give one for "
            "each mask, and add up repeated ones. If the frames show several objects behind one mask, pass series=True."
        )
    exposure = checks.array("empty_exposure", 1.0 if options.empty_exposure is None else options.empty_exposure)
    checks.between("empty_exposure", exposure, 1e-6, 1e6, "It is their exposure over that of the other frames.")
    checks.shaped("empty_exposure", exposure, ())
    valid, xp = options.valid, checks.namespace(y, empty, options.valid)
    frames = xp.concatenate([y, empty])
    if valid is not None and (valid := checks.flags("valid", valid, pattern, y.shape, frames.shape)).shape == y.shape:
        valid = xp.concatenate([valid, xp.broadcast_to(valid.any(axis=0), empty.shape)])
    measured = True if valid is None else xp.broadcast_to(valid, frames.shape)[len(y) :]
    checks.measured("empty", xp.where(measured, empty, 0), signed=options.noise is not None)
    return frames, valid, EmptyFrames(len(empty), (exposure**0.5).astype(real))


def _too_few_data(pixels: int, object_shape: Shape, unknown_mask_pixels: int, options: Options) -> bool:
    """Count by shapes alone, so that a traced problem decides alike."""
    on_mask = unknown_mask_pixels + options.free_modulus * math.prod(object_shape[-2:])
    return options.constraint.unknowns * math.prod(object_shape) + on_mask > _MOST_UNKNOWNS * pixels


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
