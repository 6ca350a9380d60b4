"""From a table, a file's header or the speckle to a scan's shifts, in pixels."""

import os
from typing import Any, NamedTuple

import numpy as np

from pumjax._core import checks, units
from pumjax.io.conventions import Conventions
from pumjax.io.formats.lazy import Table
from pumjax.io.formats.positions import as_rows
from pumjax.io.formats.reading import Reading, read_table
from pumjax.io.stacks import per_pattern
from pumjax.io.titles import PIXELS, column_of, has_x_first, unit_of
from pumjax.model.optics.near_field import NearField
from pumjax.model.optics.physical import PhysicalOptics
from pumjax.problem.inputs.positions import LEAST_SPAN, MOST_SPAN
from pumjax.problem.speckle_shifts import find_shifts

FROM_FILE, FROM_SPECKLE = "auto", "speckle"


class Shifts(NamedTuple):
    """A scan's positions as they were read, before their axes are swapped or flipped."""

    values: np.ndarray
    pitch: Any = 1.0
    """The object's pixel along rows and columns, in the unit of the values."""
    columns_first: bool = False
    """Whether the table itself says that its order is x, y."""

    def in_pixels(self, setup: Conventions) -> np.ndarray:
        """Return rows of (row, column)."""
        checks.between("shift_flip", setup.shift_flip, 0, 1, "It lists axes, where 0 flips the rows.")
        signs = np.array([-1 if axis in setup.shift_flip else 1 for axis in (0, 1)])
        return (self.values[:, ::-1] if self.is_swapped(setup) else self.values) * signs / self.pitch

    def is_swapped(self, setup: Conventions) -> bool:
        """Tell whether the first value of a row is the column."""
        return setup.shift_transpose != "never" and (self.columns_first or bool(setup.shift_transpose))

    def with_other_order(self, setup: Conventions) -> bool | str:
        """Return the ``shift_transpose`` that reads the two values the other way round."""
        return "never" if self.columns_first and self.is_swapped(setup) else not self.is_swapped(setup)


def files_make_a_scan(setup: Conventions, readings: list[Reading]) -> bool:
    """Tell whether positions in the files' headers are used, so that their lengths must be too."""
    if any(isinstance(source, str) and source == FROM_FILE for source in (setup.mask_shifts, setup.object_shifts)):
        return True
    others = setup.mask, setup.support, setup.object_size, setup.empty, setup.mask_shifts, setup.object_shifts
    return all(other is None for other in others) and not setup.series and _moves(readings)


def read_positions(
    setup: Conventions,
    readings: list[Reading],
    chosen: np.ndarray | None,
    optics: PhysicalOptics | None,
    notes: list[str],
) -> Shifts | None:
    """Read the positions. Without a mask and under physical optics, those in the patterns' files are the object's."""
    if setup.mask_shifts is not None and setup.object_shifts is not None:
        raise ValueError("--mask-shifts and --object-shifts are both given. Give the one that moved.")
    moved, source = ("object", setup.object_shifts) if setup.mask_shifts is None else ("mask", setup.mask_shifts)
    if source is None and not (setup.mask is None and optics is not None and not setup.series and _moves(readings)):
        return None
    if source is None or (isinstance(source, str) and source == FROM_FILE):
        shifts, unit, where = _from_headers(setup, readings, notes)
    else:
        shifts, unit, where = positions_in_table(setup, source, chosen, notes)
    if len(lost := np.flatnonzero(~np.isfinite(shifts.values).all(axis=1))):
        raise ValueError(
            f"Pattern {lost[0]}, counted from 0, has no finite position ({where}). Leave it out with --frames."
        )
    if unit != PIXELS:
        if (size := units.metres(1, unit)) is None:
            raise ValueError(f"--shift-unit {unit!r} is unknown. Choose pixels, or a length such as mm or um.")
        if optics is None:
            raise ValueError(
                f"The positions ({where}) are lengths, so they need the pixel's. Give the optics, with --pixel."
            )
        shifts = shifts._replace(pitch=np.broadcast_to(optics.pixel, 2) / size)
    pixels = shifts.in_pixels(setup)
    if not LEAST_SPAN <= (span := np.ptp(pixels, axis=0).max()) <= MOST_SPAN:
        raise ValueError(
            f"The positions ({where}) span {span:.3g} pixels, if their unit is {unit}. Check --shift-unit."
        )
    notes.append(_described(pixels, moved, where))
    return shifts


def _from_headers(setup: Conventions, readings: list[Reading], notes: list[str]) -> tuple[Shifts, str, str]:
    """Return the positions, their unit and their source."""
    stated = [reading.header.positions for reading in readings]
    if not stated:
        raise ValueError("A plan has no patterns whose files could state positions. Give a table of them.")
    if stated[0] is None or (values := _stated(readings)) is None:
        few = f" ({one.where} has only {len(one.values)} for {one.frames} frames)" if (one := stated[0]) else ""
        raise ValueError(f"The files state no position for each frame{few}. Give a table, or select --frames.")
    if (count := len(stated[0].values)) > stated[0].frames > 1 and not count % stated[0].frames:
        raise ValueError(
            f"The file has {count} positions for {stated[0].frames} frames, and so perhaps several readings for each. "
            "Give a table with one row for each frame."
        )
    kind, where, unit = stated[0].unit, f"from {stated[0].where}", setup.shift_unit
    if kind == "unknown" and unit == PIXELS:
        raise ValueError(f"The file gives {stated[0].where} without a known unit. Give --shift-unit, such as um.")
    if kind == "stated" and unit != PIXELS:
        notes.append("The file states the unit of its positions, so --shift-unit is not used")
    return Shifts(values), "m" if kind == "stated" or unit == PIXELS else unit, where


def positions_in_table(
    setup: Conventions, source: Any, chosen: np.ndarray | None, notes: list[str]
) -> tuple[Shifts, str, str]:
    """Return the positions of the chosen patterns, their unit and their source."""
    is_file = isinstance(source, str | os.PathLike)
    table = read_table(source, 2, setup.max_bytes) if is_file else Table(checks.array("the shifts", source))
    name, values = str(source) if is_file else "the table of positions", table.values
    down, across = (column_of(table, axis, name) for axis in ("row", "column"))
    if down is not None and across is not None:
        rows, kept, columns_first = values, sorted([down, across]), across < down
    elif down is not None or across is not None or len(table.titles) > 2:
        raise ValueError(f"{name} has the titles {', '.join(table.titles)}. Call the two columns of positions x and y.")
    elif (found := as_rows(values, None if chosen is None else len(chosen))) is not None:
        rows, kept = found, [0, 1]
        if columns_first := rows.shape[1] == 3 or has_x_first(table.remarks):
            notes.append(f"The columns of {name} are read as x, y and any z. If they are not, give them titles")
    else:
        raise ValueError(f"{name} has shape {values.shape}. Give a row for each pattern, with two columns.")
    if rows.dtype.kind == "c":
        raise ValueError(f"{name} is complex. Give a row for each pattern, with two real columns.")
    rows, unit = np.array(per_pattern(name, list(rows[:, kept]), chosen), float), unit_of(table, kept, name)
    if unit and setup.shift_unit != PIXELS and units.metres(1, unit) != units.metres(1, setup.shift_unit):
        raise ValueError(f"{name} states {unit}, and it and --shift-unit must name one unit. Leave out the flag.")
    titles = f", columns {' and '.join(table.titles[column] for column in kept)}" if table.titles else ""
    return (
        Shifts(rows, columns_first=columns_first),
        unit or setup.shift_unit,
        f"from {name}{titles}" if is_file else "as given",
    )


def positions_from_speckle(
    light: np.ndarray, valid: np.ndarray, optics: PhysicalOptics | None, notes: list[str]
) -> Shifts:
    """Return a moving mask's positions as the patterns themselves show them."""
    if not isinstance(optics, NearField):
        raise ValueError(f"--mask-shifts {FROM_SPECKLE} needs --near-field, since only there the speckle moves.")
    positions = find_shifts(light, optics, valid)
    notes.append(_described(positions, "mask", "from the speckle, so add --calibrate to refine them"))
    return Shifts(positions)


def _described(positions: np.ndarray, moved: str, where: str) -> str:
    rows, columns = np.ptp(positions, axis=0)
    return f"Positions: the {moved} moves over {rows:.1f}x{columns:.1f} pixels ({where})"


def _moves(readings: list[Reading]) -> bool:
    """Tell whether the files state positions that differ, in a known unit."""
    known = all(one.header.positions is not None and one.header.positions.unit != "unknown" for one in readings)
    return known and bool(readings) and (values := _stated(readings)) is not None and bool(np.ptp(values, 0).any())


def _stated(readings: list[Reading]) -> np.ndarray | None:
    parts = [
        positions.values[reading.frames]
        for reading in readings
        if (positions := reading.header.positions) is not None and len(positions.values) > reading.frames.max()
    ]
    return np.concatenate(parts) if parts and len(parts) == len(readings) else None
