"""From a table, a file's header or the speckle to a scan's shifts, in pixels."""

import os

import numpy as np

from pumjax import checks, units
from pumjax.formats.reading import Reading, read_array
from pumjax.measurement.conventions import Conventions
from pumjax.measurement.stacks import per_pattern
from pumjax.optics.near_field import NearField
from pumjax.optics.physical import PhysicalOptics
from pumjax.speckle_shifts import find_shifts

FROM_FILE, FROM_SPECKLE = "auto", "speckle"


def read_positions(
    setup: Conventions, readings: list[Reading], chosen: np.ndarray, optics: PhysicalOptics | None, notes: list[str]
) -> np.ndarray | None:
    """Return the positions as (row, column) in pixels, before their axes are swapped or flipped.

    Without a mask and under physical optics, positions that the patterns' files state are taken as the object's.
    """
    if setup.mask_shifts is not None and setup.object_shifts is not None:
        raise ValueError("--mask-shifts and --object-shifts are both given. Give the one that moved.")
    source = setup.object_shifts if setup.mask_shifts is None else setup.mask_shifts
    stated = _stated(readings)
    may_scan = setup.mask is None and optics is not None and not setup.series
    if source is None and not (may_scan and stated is not None and np.ptp(stated, 0).any()):
        return None
    if source is None or (isinstance(source, str) and source == FROM_FILE):
        if stated is None:
            raise ValueError("The files state no position for each frame, in a known unit. Give a table of positions.")
        positions, unit, where = stated, "m", f"from {readings[0].header.positions_where}"
    else:
        is_file = isinstance(source, str | os.PathLike)
        table = read_array(source, max_bytes=setup.max_bytes) if is_file else checks.array("the shifts", source)
        if table.ndim != 2 or table.shape[1] != 2 or table.dtype.kind == "c":
            raise ValueError(f"The positions have shape {table.shape}. Give a row for each pattern, with two columns.")
        positions, unit = np.array(per_pattern("the table of positions", list(table), chosen), float), setup.shift_unit
        where = f"from {source}" if is_file else "as given"
    if unit != "pixels":
        if (size := units.metres(1, unit)) is None:
            raise ValueError(f"--shift-unit {unit!r} is unknown. Choose pixels, or a length such as mm or um.")
        if optics is None:
            raise ValueError("The positions are lengths, so they need the pixel's. Give the optics, with --pixel.")
        positions = positions * size / np.broadcast_to(optics.pixel, 2)[None]
    notes.append(_described(positions, "object" if setup.mask_shifts is None else "mask", where))
    return positions


def positions_from_speckle(
    light: np.ndarray, valid: np.ndarray, optics: PhysicalOptics | None, notes: list[str]
) -> np.ndarray:
    """Return a moving mask's positions as the patterns themselves show them."""
    if not isinstance(optics, NearField):
        raise ValueError(f"--mask-shifts {FROM_SPECKLE} needs --near-field, since only there the speckle moves.")
    positions = find_shifts(light, optics, valid)
    notes.append(_described(positions, "mask", "from the speckle, so add --calibrate to refine them"))
    return positions


def _described(positions: np.ndarray, moved: str, where: str) -> str:
    rows, columns = np.ptp(positions, axis=0)
    return f"Positions: the {moved} moves over {rows:.1f}x{columns:.1f} pixels ({where})"


def _stated(readings: list[Reading]) -> np.ndarray | None:
    tables = [reading.header.positions for reading in readings]
    parts = [
        table[reading.frames]
        for table, reading in zip(tables, readings, strict=True)
        if table is not None and len(table) > reading.frames.max()
    ]
    return np.concatenate(parts) if parts and len(parts) == len(readings) else None


def oriented(positions: np.ndarray, setup: Conventions) -> np.ndarray:
    """Swap and flip the axes of the positions."""
    checks.between("shift_flip", setup.shift_flip, 0, 1, "It lists axes, where 0 flips the rows.")
    signs = [-1 if axis in setup.shift_flip else 1 for axis in (0, 1)]
    return (positions[:, ::-1] if setup.shift_transpose else positions) * np.array([signs])
