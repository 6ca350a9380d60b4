"""From a caller's arguments to the fields of a problem."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from pumjax._core import checks
from pumjax._core.arrays import AnyArray, concrete, take, xp
from pumjax._core.large_stacks import is_mapped
from pumjax._core.shapes import Shape
from pumjax.model.couplings.light_path import light_path
from pumjax.model.couplings.scan import Scan
from pumjax.model.couplings.separate import SeparateMasks
from pumjax.model.laws.constraints import check_constraint
from pumjax.model.laws.mask_law import UnknownMask
from pumjax.model.laws.phase_law import auto_bound
from pumjax.model.laws.smoothness import Smooth, as_prior
from pumjax.model.optics.devices import mesh_for
from pumjax.model.optics.interface import Optics
from pumjax.model.optics.microscope import Microscope
from pumjax.problem.inputs.defocus import with_defocus
from pumjax.problem.inputs.frames import checked_patterns, real_array, with_empty
from pumjax.problem.inputs.masks import first_beam, first_plate, given_mask, is_speckle, stand_in
from pumjax.problem.inputs.modes import check_modes, with_further_modes
from pumjax.problem.inputs.options import Options, as_optics
from pumjax.problem.inputs.pupil import under_a_microscope
from pumjax.problem.inputs.sharing import check_coupling, checked_sharing
from pumjax.problem.inputs.stored import should_store, stored

_BEAM_FRAMES = 64  # Of a large scan, for a first guess of its beam.
_MOST_UNKNOWNS = 0.8  # For each pixel of the detector. With more, a near field cannot give a value for every pixel.


def checked_fields(y: Any, mask: Any, options: Options) -> dict[str, Any]:
    """Check everything, and return it by the names of `Problem`."""
    name = "y (the magnitudes)" if options.noise is None else "y (the intensities)"
    checks.choice("origin", options.origin, ("corner", "center"))
    for switch in ("free_modulus", "series"):
        checks.choice(switch, getattr(options, switch), (True, False))
    check_constraint(options.constraint)
    if getattr(mask, "ndim", 2) == 1:
        options = options._replace(ndim=1)
    optics, mapped, y, ndim = as_optics(options.optics), is_mapped(y), real_array(name, y), options.ndim
    y = y[None] if options.series and y.ndim == 2 else y
    if speckle := is_speckle(mask, y.shape, options, optics):  # Its maps have the frames' own pixels.
        optics, mask = optics.on_the_detector(), UnknownMask(y.shape[-2:])  # type: ignore[attr-defined]
        options = options._replace(free_modulus=True)
    if isinstance(optics, Microscope):
        optics, mask, options = under_a_microscope(y, mask, optics, options)
    unknown_beam, unknown_mask = mask is None and options.object_shifts is not None, isinstance(mask, UnknownMask)
    mask = checks.mask(given_mask(mask, y.shape, options, optics))
    check_modes(options, mask)
    given_modes, mask = (mask, mask[0]) if options.modes > 1 and mask.ndim == 3 else (None, mask)
    double = y.dtype == np.float64 or mask.dtype == np.complex128
    real = jax.dtypes.canonicalize_dtype(np.float64 if double else np.float32)
    shared = checked_sharing(name, y.shape, mask.shape, options, real)

    stacked = mask.ndim > ndim
    y, mask = y if y.ndim > ndim else y[None], mask if stacked else mask[None]
    coupling = shared or SeparateMasks(len(mask))
    if options.coupling is not None and not isinstance(optics, Microscope):
        check_coupling(coupling, mask.shape[1:], real)
    optics = optics.checked((len(y), *coupling.wave_shape(mask.shape[1:])), real)
    support = _support(options, coupling.object_shape(mask.shape[1:]), optics)
    path = light_path(coupling, optics, mask.shape[1:], None if support is None else support.shape)
    wave_shape, object_shape = path.wave_shape(mask.shape[1:]), path.object_shape(mask.shape[1:])
    optics.check_shapes(name, wave_shape, y.shape[1:])
    optics = optics.with_lines_for(wave_shape, y.shape[1:])
    delta, soft = checks.delta(1.0 if unknown_mask else options.delta, mask.shape, auto_bound(options.constraint))
    if unknown_beam:  # The default of 0 would pin the beam to its first guess.
        delta = xp.where(delta.any(), delta, 1)
    checks.lit(mask, None if shared or optics.gap is not None else support)
    frames = len(y)
    y, valid, empty = with_empty(y, coupling, options, real)
    optics, mapped = optics.of_frames(np.arange(len(y)) % frames), mapped if empty is None else is_mapped(y)
    if is_stored := should_store(
        y, mapped, (speckle and options.series) or isinstance(optics, Microscope), options, real
    ):
        y, valid, counts = stored(name, y, mapped, options, real)
    else:
        y, valid, counts = checked_patterns(name, y, options._replace(valid=valid), real)

    # A series or an empty frame leaves each object one frame, which may not be enough without a guess of its kind.
    alone = coupling.frames_per_object == 1 and (options.series or empty is not None)
    too_few = alone and optics.images and _too_few_data(y.size, object_shape, mask.size * unknown_mask, options)
    smooth = speckle or too_few
    has_twin = alone and not smooth and not options.constraint.excludes_twin
    prior = Smooth() if options.prior is None and has_twin else options.prior
    if speckle:  # The empty frames stand for the mask.
        mask = xp.fft.fftshift(y[frames:], (1, 2))
    elif unknown_mask and alone and optics.images:
        shown = np.arange(0 if empty is None else frames, len(y))
        seen = take(y, shown), take(valid, shown)
        mask = first_plate(*seen, optics, mask.shape[1:], options.free_modulus)
    elif unknown_mask:
        mask = stand_in(mask.shape)
    uniform = concrete(mask) and not (unknown_beam or unknown_mask) and bool(checks.uniform(mask).all())
    if shared is not None:
        optics = optics.for_many_patterns()
        if unknown_beam:
            sample = slice(None, None, max(frames // _BEAM_FRAMES, 1) if is_stored else 1)
            mask = first_beam(y[sample], take(valid, sample), optics, mask.shape[1:])
            if isinstance(shared, Scan) and not optics.images:
                mask = with_defocus(mask, y, valid, shared, optics)
        # Under a caller's transformation, and with a table for each pattern, the patterns stay on one device.
        if concrete(y, mask, optics, shared) and optics.patterns == 1 and not isinstance(optics, Microscope):
            shared = dataclasses.replace(shared, mesh=mesh_for(frames))
    free_modulus = options.free_modulus or unknown_beam
    if options.modes > 1:
        mask = with_further_modes(mask, options.modes) if given_modes is None else given_modes
        free_modulus = free_modulus or given_modes is None or not concrete(delta) or bool(delta.any())
        delta, soft, stacked = np.full((1, 1, 1), float(free_modulus)), None, True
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
        "prior": as_prior(prior, real, object_shape[options.series :]),
        "counts": counts,
        "scan" if options.coupling is None else "coupling": None if options.series else shared,
        "free_modulus": free_modulus,
        "uniform_masks": uniform,
        "series": options.series,
        "empty": empty,
        "designed": not unknown_mask,
        "smooth": smooth,
        "centred": options.origin == "center",
        "speckle": speckle,
        "modes": int(options.modes),
    }


def _support(options: Options, shape: Shape, optics: Optics) -> AnyArray | None:
    """A series may have one support for all its objects. Across a gap the support sets the object's size."""
    if options.support is None:
        return None
    if optics.gap is not None and len(sides := checks.array("support", options.support).shape[-2:]) == 2:
        if any((side - n) % 2 for side, n in zip(sides, shape[-2:], strict=True)):
            raise ValueError(
                f"support has shape {sides}, which lies half a pixel off the grid of {shape[-2:]} that the mask sets. "
                "Make the two differ by an even number of pixels."
            )
        shape = (*shape[:-2], *sides)
    support = checks.flags("support", options.support, shape, shape[options.series :])
    return xp.broadcast_to(support, shape)


def _too_few_data(pixels: int, object_shape: Shape, unknown_mask_pixels: int, options: Options) -> bool:
    """Count by shapes alone, so that a traced problem decides alike."""
    on_mask = unknown_mask_pixels + options.free_modulus * math.prod(object_shape[-2:])
    return options.constraint.unknowns * math.prod(object_shape) + on_mask > _MOST_UNKNOWNS * pixels
