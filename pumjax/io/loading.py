"""Reading all the files of a measurement, and settling the conventions that were left open."""

import dataclasses
from typing import NamedTuple

import numpy as np

from pumjax._core import checks
from pumjax.io import detector
from pumjax.io.conventions import Conventions
from pumjax.io.formats.names import in_order, split_source
from pumjax.io.formats.reading import Reading
from pumjax.io.geometry import is_near_field, settle_optics
from pumjax.io.leds import read_microscope
from pumjax.io.masks import is_unknown, read_masks
from pumjax.io.positions import FROM_SPECKLE, Shifts, files_make_a_scan, positions_from_speckle, read_positions
from pumjax.io.recording import Frames, from_the_same, hot_in_all, recorded
from pumjax.io.results import load_result, result_mask
from pumjax.io.stacks import check_like_patterns, listed, read_files_of, read_frames, sides, values_of
from pumjax.model.instrument import Instrument
from pumjax.model.optics.interface import Optics


class Files(NamedTuple):
    """The arrays behind a `Setup`, before the conventions that `diagnose` varies."""

    patterns: Frames
    empty: Frames | None
    masks: list[np.ndarray]
    delta: list[np.ndarray]
    support: np.ndarray | None
    chosen: np.ndarray
    """A mark on each frame in the files."""
    optics: Optics | None
    positions: Shifts | None
    notes: list[str]


def read_files(setup: Conventions) -> tuple[Conventions, Files]:
    """Read everything. The setup comes back with its open conventions settled."""
    checks.choice("ndim", setup.ndim, (2, 3))
    readings, chosen = read_files_of(setup.patterns, setup.frames, setup)
    counts = values_of(readings)
    names = in_order(setup.patterns)
    if counts.dtype.kind == "c":
        raise ValueError(
            f"{names[0]} is complex, but a detector records no phase. Check that pattern and mask were not swapped."
        )
    listing = ", ".join(names) if len(names) < 4 else f"{names[0]}, {names[1]} … {names[-1]}"
    notes = [f"Patterns: {len(counts)} of {sides(counts.shape[1:])} from {listing}"]
    followed = [
        f"--{name}"
        for name in ("center", "dark", "flat", "exposure", "bandwidth", "empty")
        if getattr(setup, name) is not None
    ]
    stated = dict.fromkeys(note for reading in readings for note in reading.header.notes)
    notes += [note for note in stated if not any(flag in note for flag in followed)]
    if all(reading.header.near_field for reading in readings):
        setup = dataclasses.replace(setup, near_field=True)
    if setup.empty is None and setup.na is None and all(reading.header.empty for reading in readings):
        own = [f"{split_source(name)[0]}::{readings[0].header.empty}" for name in names]
        setup = dataclasses.replace(setup, empty=own)
    if scalings := {reading.header.scaling for reading in readings} - {(0, 1)}:
        notes.append("Scaling: {:g} added, then times {:g} (from the file)".format(*scalings.pop()))
    setup = _settle(setup, readings, counts.shape[1:], notes)

    whole, region, camera = counts.shape[1:], _region(setup, counts.shape[1:], notes), readings[0]
    hot = hot_in_all(setup, counts)
    counts, valid, dark, *_ = patterns = recorded(setup, readings, counts, chosen, hot, notes).within(region)
    frames, (readings, chosen) = chosen, _first_of_each(setup.average, readings, chosen, notes)
    support = None if setup.support is None else np.abs(np.squeeze(read_frames(setup.support, setup))) > 0
    shape = detector.cropped_shape(counts.shape[1:], setup.crop)
    if setup.na is not None:
        setup = dataclasses.replace(_centred_in(region, setup), instrument=_instrument(setup, int(chosen.sum()), notes))
        return setup, Files(patterns, None, [], [], None, frames, read_microscope(setup, chosen, notes), None, notes)
    optics = settle_optics(setup, readings, chosen, shape, notes, files_make_a_scan(setup, readings))
    positions: Shifts | None
    if isinstance(setup.mask_shifts, str) and setup.mask_shifts == FROM_SPECKLE and setup.object_shifts is None:
        positions = positions_from_speckle((counts - dark)[:: setup.average], valid[:: setup.average], optics, notes)
    else:
        positions = read_positions(setup, readings, chosen, optics, notes)
    masks = read_masks(setup, chosen if positions is None and not setup.series else np.ones(1, bool), notes)
    empty = _empty(setup, whole, frames, camera, hot, notes)
    empty = empty and empty.within(region)
    count = int(chosen.sum()) + (0 if empty is None else len(masks[0]))
    setup = dataclasses.replace(setup, instrument=_instrument(setup, count, notes))
    setup = _centred_in(region, setup)
    return setup, Files(patterns, empty, *masks, support, frames, optics, positions, notes)


def _region(setup: Conventions, shape: tuple[int, ...], notes: list[str]) -> tuple[slice, ...]:
    """Return the range of pixels to use on each axis."""
    given = setup.region or (slice(None),) * len(shape)
    if len(given) != len(shape) or any(
        (part.stop or 0) > n or not range(n)[part] for part, n in zip(given, shape, strict=True)
    ):
        raise ValueError(f"region does not lie in frames of {sides(shape)}. Give a range of rows, and one of columns.")
    region = tuple(slice(*part.indices(n)[:2]) for part, n in zip(given, shape, strict=True))
    if setup.region is not None:
        if setup.origin == "corner":
            raise ValueError("A region counts the pixels of centred frames, but origin is 'corner'. Use --crop.")
        notes.append(f"Region: {','.join(f'{part.start}:{part.stop}' for part in region)}")
    return region


def _centred_in(region: tuple[slice, ...], setup: Conventions) -> Conventions:
    """Count the optical axis from a region's corner. A near field with no design has none, and takes the middle."""
    if setup.region is None or setup.center is None:
        return setup
    if is_near_field(setup) and (setup.mask is None or is_unknown(setup)):
        return dataclasses.replace(setup, center=tuple((part.stop - part.start) // 2 for part in region))
    return dataclasses.replace(
        setup, center=tuple(c - part.start for c, part in zip(setup.center, region, strict=True))
    )


def _empty(
    setup: Conventions, shape: tuple[int, ...], patterns: np.ndarray, camera: Reading, hot: np.ndarray, notes: list[str]
) -> Frames | None:
    """Read the frames with no object. If the files hold one for each of the ``patterns``, the same are chosen.

    Files with no dark frame, flat field or map of bad pixels take those of the ``camera``, the patterns' first file.
    """
    if setup.empty is None:
        return None
    readings, chosen = read_files_of(setup.empty, None, setup)
    if len(chosen) == len(patterns) and not (patterns.all() or setup.series):
        readings, chosen = read_files_of(setup.empty, setup.frames, setup)
    counts, names = values_of(readings), ", ".join(in_order(setup.empty))
    check_like_patterns(f"The empty frame {names}", counts, shape)
    readings = [from_the_same(camera, one) for one in readings]
    empty = recorded(setup, readings, counts, chosen, hot, [], camera)
    notes.append(f"Empty frames: {len(counts)} from {names}, with {(~empty.valid).sum()} unmeasured pixels")
    return empty


def _first_of_each(
    count: int, readings: list[Reading], chosen: np.ndarray, notes: list[str]
) -> tuple[list[Reading], np.ndarray]:
    """Where frames are averaged, each pattern has the distance and the position of its first."""
    checks.count("average", count)
    if count == 1:
        return readings, chosen
    if (total := int(chosen.sum())) % count:
        raise ValueError(f"{total} frames make no whole groups of {count} to average. Select some with --frames.")
    notes.append(f"Averaged: each {count} frames in a row, into {total // count} patterns")
    starts = np.cumsum([0, *(len(reading.frames) for reading in readings)])
    firsts = [
        one._replace(frames=one.frames[-start % count :: count]) for one, start in zip(readings, starts, strict=False)
    ]
    return [one for one in firsts if len(one.frames)], np.ones(total // count, bool)


def _instrument(setup: Conventions, patterns: int, notes: list[str]) -> Instrument | None:
    """Return the caller's instrument, or as much of a result's as applies to this measurement."""
    if setup.instrument is None or isinstance(setup.instrument, Instrument):
        return setup.instrument
    instrument = load_result(setup.instrument, max_bytes=setup.max_bytes).instrument
    if instrument is None:
        raise ValueError(f"{setup.instrument} holds no instrument. Make it with --calibrate.")
    if setup.mask is not None and any(result_mask(source) != source for source in listed(setup.mask)):
        instrument = instrument.without("mask")
        notes.append("The mask comes from a result, so it has the instrument's mask defects in it already")
    if setup.empty is None:
        instrument = instrument.with_numbers({"brightness": None})
    if instrument.exposure is not None and (setup.series or len(instrument.exposure) != patterns):
        notes.append(
            f"The instrument's {len(instrument.exposure)} exposures belong to other patterns, and are left out"
        )
        instrument = instrument.with_numbers({"exposure": None})
    if any(x is not None and len(x) != patterns for x in (instrument.positions, instrument.jitter)):
        notes.append("The instrument's positions belong to another scan, and are left out")
        instrument = instrument.without("scan")
    notes.append(f"Instrument: {', '.join(instrument.numbers) or 'ideal'} (from {setup.instrument})")
    return instrument


def _settle(setup: Conventions, readings: list[Reading], shape: tuple[int, ...], notes: list[str]) -> Conventions:
    """Take each convention from the caller, or else from the files, or else by default."""

    def settle(name: str, default: object) -> tuple[object, str]:
        if getattr(setup, name) is not None:
            return getattr(setup, name), "as asked"
        stated = {getattr(reading.header, name) for reading in readings} - {None}
        if len(stated) > 1:
            raise ValueError(f"The files disagree on their {name}: {stated}. Convert them, or set it with --{name}.")
        return (stated.pop(), "from the file") if stated else (default, "assumed")

    quantity, why = settle("quantity", "intensity")
    if why == "from the file" and quantity not in ("intensity", "magnitude"):
        raise ValueError(
            f"The file says that it holds {quantity}, not a diffraction pattern. "
            "Choose another array, or set --quantity."
        )
    checks.choice("quantity", quantity, ("intensity", "magnitude"))
    notes.append(f"Values: {quantity} ({why})")
    origin, why = settle("origin", "center") if setup.center is None or setup.origin else ("center", "as asked")
    checks.choice("origin", origin, ("center", "corner"))
    center, what = None, "Optical axis" if is_near_field(setup) else "Zero frequency"
    if origin == "corner":
        if setup.center is not None:
            raise ValueError("center and origin 'corner' both place zero frequency. Give one of them.")
        notes.append(f"{what}: at the corner ({why})")
    else:
        position, source = settle("center", tuple(n // 2 for n in shape))
        center = tuple(np.ravel(position).tolist()[-setup.ndim if source == "from the file" else 0 :])  # type: ignore[call-overload]
        if len(center) != setup.ndim or not all(c == int(c) and 0 <= c < n for c, n in zip(center, shape, strict=True)):
            raise ValueError(
                f"center is {center} ({source}). Give a whole pixel, row first, inside the {sides(shape)} pattern."
            )
        center = tuple(map(int, center))
        notes.append(f"{what}: at pixel {center} ({why if source == 'assumed' else source})")
    return dataclasses.replace(setup, quantity=str(quantity), origin=str(origin), center=center)
