"""From the arrays of a measurement to a problem, under given conventions."""

from typing import Any

import numpy as np

from pumjax._core import checks
from pumjax._core.large_stacks import batches_of, followed_by, is_large, joined
from pumjax._core.shapes import Shape
from pumjax.io import detector
from pumjax.io.conventions import Conventions
from pumjax.io.geometry import is_near_field
from pumjax.io.loading import Files
from pumjax.io.masks import AUTO, is_unknown, oriented
from pumjax.io.recording import Frames
from pumjax.io.stacks import listed, per_pattern, sides
from pumjax.model.instrument import Instrument
from pumjax.model.laws.mask_law import UnknownMask
from pumjax.model.optics.microscope import Microscope
from pumjax.model.optics.near_field import NearField
from pumjax.problem.inputs.positions import scan_of
from pumjax.problem.record import Problem


def assemble(setup: Conventions, files: Files) -> tuple[Problem, list[str]]:
    """Apply the settled conventions."""
    notes = list(files.notes)
    intensities, valid = _intensities(setup, files, files.patterns)
    if setup.offset:
        notes.append(f"Offset: {setup.offset:g} subtracted")
    if setup.crop is not None:
        notes.append(f"Cropped to {sides(intensities.shape[1:])} around the beam")
    if not is_near_field(setup):
        some = batches_of(intensities.shape)[0]
        notes += detector.misplaced_light(intensities[some], valid[some])

    if isinstance(files.optics, Microscope):
        return _under_a_microscope(setup, files, intensities, valid), notes

    masks, delta = oriented(setup, files.masks, files.delta)
    shared = files.positions is not None or setup.series
    unknown_beam = files.positions is not None and setup.mask is None and setup.mask_shifts is None
    unknown_mask = is_unknown(setup) and not unknown_beam
    shape = () if unknown_beam else _mask_shape(setup, files, [*masks, *delta], intensities.shape)
    mask = np.stack([np.broadcast_to(frame, frame.shape or shape) for frame in masks])
    by_pixel = any(frame.ndim for frame in delta)
    bound = [AUTO if frame.dtype.kind == "U" else np.broadcast_to(frame, shape * by_pixel) for frame in delta]
    gain, read_noise, exposure = setup.gain, setup.read_noise, np.ones(1)
    if setup.exposure is not None or setup.average > 1:
        exposure = _exposure(setup, intensities, valid, mask, files)
        intensities, valid = detector.merged(intensities, valid, exposure, setup.average)
        gain = gain and gain / np.mean(exposure) / setup.average
        read_noise = read_noise and read_noise / np.mean(exposure) / setup.average**0.5
    if setup.exposure is not None:
        notes.append(f"Divided by the exposures {', '.join(f'{x:.4g}' for x in exposure)}")

    keep = slice(None) if len(intensities) > 1 or setup.series else 0
    sharing: dict[str, Any] = {"free_modulus": setup.free_modulus, "series": setup.series, "modes": setup.modes}
    if files.positions is not None:
        sharing["object_shifts" if setup.mask_shifts is None else "mask_shifts"] = files.positions.in_pixels(setup)
    if files.empty is not None:
        empty, seen = _empty(setup, files, files.empty, len(masks), len(intensities))
        sharing["empty"], valid = empty / np.mean(exposure), followed_by(valid, seen)
    if setup.empty_exposure is not None:
        sharing["empty_exposure"] = setup.empty_exposure / np.mean(exposure)
    problem = Problem.from_intensities(
        intensities[keep],
        None if unknown_beam else UnknownMask(shape or None) if unknown_mask else mask[0 if shared else keep],
        origin="corner",
        delta=bound[0] if shared or unknown_mask else bound,
        constraint=setup.constraint,
        support=files.support,
        valid=None if valid.all() else valid,
        ndim=setup.ndim,
        optics=files.optics,
        prior=setup.prior,
        instrument=setup.instrument,  # type: ignore[arg-type]
        gain=gain,
        read_noise=read_noise,
        **sharing,
    )
    return problem, notes + _described(setup, problem, delta, unknown_beam)


def _under_a_microscope(setup: Conventions, files: Files, intensities: np.ndarray, valid: np.ndarray) -> Problem:
    """Longer exposures have less noise, so they go into the instrument, and do not divide the frames."""
    instrument: Any = setup.instrument
    if setup.average > 1 or isinstance(setup.exposure, str):
        raise ValueError(
            "A microscope's frames each have an LED and an exposure of their own. Leave out --average or 'auto'."
        )
    if setup.exposure is not None:
        exposure = _exposure(setup, intensities, valid, np.ones(()), files)
        instrument = (instrument or Instrument()).with_numbers({"exposure": exposure / exposure.min()})
    told = {name: getattr(setup, name) for name in ("constraint", "prior", "gain", "read_noise")}
    told |= {"instrument": instrument, "valid": None if valid.all() else valid}
    return Problem.from_intensities(intensities, None, origin="corner", optics=files.optics, **told)


def _described(setup: Conventions, problem: Problem, delta: list[np.ndarray], unknown_beam: bool) -> list[str]:
    """Say what was assumed of noise, masks and object."""
    notes, shape = [], sides(problem.mask.shape[1:])
    if problem.counts is not None:
        source = "from the negative pixels" if setup.read_noise is None else "as asked"
        read_noise = float(problem.counts.read_noise * (1 if problem.data_unit is None else problem.data_unit)) ** 2
        notes.append(f"Read noise: {read_noise:.3g} ({source}), so dark pixels count less")
    if unknown_beam:
        notes.append(f"Mask: an unknown beam of {shape}, first guessed from the mean pattern")
    elif problem.speckle:
        notes.append("Mask: an unknown diffuser, whose speckle the empty frames show")
    elif not problem.designed:
        notes.append(f"Mask: unknown, of {shape}, with {'a free modulus' if problem.free_modulus else 'modulus 1'}")
    elif setup.mask is None:
        notes.append(f"Masks: none, on an object of {shape}")
    else:
        bounds = dict.fromkeys(
            f"up to {one.max():g}" if one.ndim else AUTO if one.dtype.kind == "U" else f"{one:g}" for one in delta
        )
        unit = f", real values as {setup.mask_unit}" if setup.mask_unit else ""
        notes.append(f"Masks: {shape}{unit}, delta {' and '.join(bounds)}")
    if problem.modes > 1:
        notes.append(f"Modes: {problem.modes}, {'all fitted' if problem.free_modulus else 'all known'}")
    if problem.optics.bandwidth is not None:
        notes.append(f"Wavelengths: {problem.optics.line_count} stand for the spectrum")
    support = "" if problem.support is None else f" in a support of {np.sum(np.asarray(problem.support))} pixels"
    return [*notes, f"Object{'s, one for each frame' * problem.series}: {setup.constraint}{support}"]


def _intensities(setup: Conventions, files: Files, frames: Frames) -> tuple[np.ndarray, np.ndarray]:
    """Return the light and the measured pixels, cropped and with the beam at the corner."""
    checks.between("offset", setup.offset, -np.inf, np.inf)
    power, shape = 2 if setup.quantity == "magnitude" else 1, frames.counts.shape
    batches, dark = batches_of(shape), np.broadcast_to(frames.dark + setup.offset, shape)

    def light(rows: slice) -> np.ndarray:
        counts = np.where(frames.valid[rows], frames.counts[rows], 0).astype(np.float64)
        if power == 2 and counts.min() < 0:
            raise ValueError("The patterns have negative values, which no magnitude can be. Use --quantity intensity.")
        values = _centred(setup, files, (counts**power - dark[rows] ** power) / frames.flat**power)
        values /= frames.source[rows].reshape(-1, *[1] * setup.ndim)
        return values.astype(np.float32) if is_large(shape) else values

    valid = (_centred(setup, files, frames.valid[rows]) for rows in batches)
    return joined(map(light, batches), shape[0]), joined(valid, shape[0])


def _empty(
    setup: Conventions, files: Files, frames: Frames, masks: int, patterns: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return `_intensities`, with repeated frames of one mask averaged."""
    light, valid = _intensities(setup, files, frames)
    if len(light) % masks or (setup.mask_shifts is not None and len(light) == patterns):
        return light, valid
    return detector.merged(light, valid, np.ones(len(light)), len(light) // masks)


def _centred(setup: Conventions, files: Files, values: np.ndarray) -> np.ndarray:
    """Crop a stack, and bring the beam to the corner."""
    shape = values.shape[1:]
    kept = detector.cropped_shape(shape, setup.crop)
    if is_near_field(setup) and any((n - side) % 2 for n, side in zip(shape, kept, strict=True)):
        raise ValueError(
            f"Cropping {sides(shape)} pixels to {sides(kept)} would move the near field's middle by half a pixel. "
            "Make the crop one pixel longer or shorter."
        )
    if setup.origin == "corner":
        return detector.window(values, (0,) * setup.ndim, kept, wrap=True)
    center = setup.center or tuple(n // 2 for n in shape)
    if setup.crop is None and files.optics is not None:  # Only the plain FFT is periodic across the detector.
        kept = tuple(n + 2 * abs(middle - n // 2) for n, middle in zip(shape, center, strict=True))
    return detector.window(values, center, kept, wrap=setup.crop is None and files.optics is None)


def _mask_shape(setup: Conventions, files: Files, frames: list[np.ndarray], stack: Shape) -> Shape:
    """Return the shape of the masks, which is the object's unless one of them moves."""
    # In a scan, and across a gap from a mask with a size, the object may have another.
    apart = files.positions is not None or (setup.gap is not None and any(frame.ndim for frame in frames))
    support = None if apart else files.support
    shapes = {frame.shape[-setup.ndim :] for frame in (*frames, support) if frame is not None and frame.ndim}
    if setup.object_size is not None:
        given = listed(setup.object_size)
        for side in given:
            checks.count("object_size", side)
        size = tuple(given * setup.ndim if len(given) == 1 else given)
        if setup.mask_shifts is not None and files.positions is not None and size not in shapes:
            scan = scan_of(files.positions.in_pixels(setup), None, np.dtype(float))
            size = scan.mask_shape(size) if scan and len(size) == 2 else size
        shapes.add(size)
    if not shapes and isinstance(files.optics, NearField):
        if is_unknown(setup):  # The problem then sizes it, with room for any shifts.
            return ()
        return files.optics.checked(stack, np.dtype(float)).lit_shape(stack[1:])
    if not shapes:
        raise ValueError("The object's size is unknown. Give a mask, --support or --object-size.")
    if len(shapes) > 1:
        raise ValueError(
            f"The object's size is {' and '.join(sorted(map(sides, shapes)))}. "
            "Give masks, delta and support of one shape (see --mask-transpose)."
        )
    return shapes.pop()


def _exposure(
    setup: Conventions, intensities: np.ndarray, valid: np.ndarray, mask: np.ndarray, files: Files
) -> np.ndarray:
    """Return each frame's exposure."""
    given, count = 1.0 if setup.exposure is None else setup.exposure, setup.average
    if isinstance(given, str):
        checks.choice("exposure", given, ("auto",))
        if setup.series:
            raise ValueError("Each object of a series passes its own share of the light. Give --exposure as numbers.")
        # By Parseval's theorem, phase masks pass equal light whatever the object.
        axes, inside = tuple(range(1, intensities.ndim)), 1 if files.support is None else files.support
        shared = files.positions is not None or is_unknown(setup)
        passed = 1 if shared else np.sum(np.abs(mask) ** 2 * inside, axis=axes).repeat(count)
        common = valid.reshape(-1, count, *valid.shape[1:]).all(axis=1).repeat(count, axis=0)
        exposure = np.mean(intensities, axis=axes, where=common) / passed
        exposure = exposure / exposure[0]
    elif np.size(given) == count:  # The same bracket for each pattern.
        exposure = np.resize(given, len(intensities))
    else:
        exposure = np.array(per_pattern("exposure", list(np.ravel(given)), files.chosen))
    checks.between("exposure", exposure, 1e-30, np.inf, "Give each frame's exposure as a positive number.")
    return exposure
