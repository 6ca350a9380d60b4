"""A scan's positions, in the shapes and along the axes that CXI and NeXus files give them.

In both the beam runs along z and y points up. Unless the detector says otherwise, its rows then run along −y and its
columns along −x.
"""

import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from pumjax._core import units
from pumjax.io.formats.geometry import groups_below, numbers_of, unused_tilt
from pumjax.io.formats.lazy import Positions, text_of

_USUAL_BASIS = np.array([[0.0, -1, 0], [-1, 0, 0]])  # The directions in which the row and the column rise.
_SQUARE = 2e-3  # Radians. A smaller tilt is a rounded zero.
_AXES = {"x": (1, 0, 0), "y": (0, 1, 0)}


def as_rows(values: np.ndarray, count: int | None = None) -> np.ndarray | None:
    """Return a list or a raster of two or three coordinates with a row for each point, or None if it is neither.

    The coordinates may run along the last axis or the first. Where both could be, the ``count`` of points decides.
    """
    values = np.atleast_2d(np.squeeze(values))
    layouts = [
        one.reshape(-1, one.shape[-1]) for one in (values, np.moveaxis(values, 0, -1)) if one.shape[-1] in (2, 3)
    ]
    return min(layouts, key=lambda rows: len(rows) != count, default=None)


def hdf5_positions(groups: Any, near_data: list[Any], count: int, cxi: bool, notes: list[str]) -> Positions | None:
    """Read the sample's translations for ``count`` frames. ``near_data`` are the data's and detector's groups."""
    basis = _basis(near_data, notes)
    of_sample = [group for group, kind in groups.items() if kind == "sample" or "/sample" in group.name]
    notes += [unused_tilt(field.name) for field in _turns(near_data, of_sample)][:1]
    for group in (*near_data, *of_sample):
        if moves := _table(group, count) or (_stages(group) if group in of_sample else []):
            break
    else:
        return None
    sizes = [units.metres(1, text_of(field.attrs.get("units", ""))) for field, _ in moves]
    unit: Literal["stated", "assumed", "unknown"] = "stated" if all(sizes) else "assumed" if cxi else "unknown"
    if any("units" in field.attrs and not size for (field, _), size in zip(moves, sizes, strict=True)):
        unit = "unknown"
    where = " and ".join(field.name for field, _ in moves)
    if len({len(rows) for _, rows in moves} - {1}) > 1:
        notes.append(f"The file's {where} differ in length, and are not used as positions")
        return None
    factors = [size if size and unit == "stated" else 1 for size in sizes]
    total = sum((rows * factor for (_, rows), factor in zip(moves, factors, strict=True)), np.zeros((1, 3)))
    if len(basis) not in (1, len(total)):
        notes.append(f"The file has {len(basis)} basis_vectors for {len(total)} positions, so only the first are used")
        basis = basis[:1]
    return Positions(-np.sum(basis[..., :2] * total[:, None, :2], axis=-1), unit, where)


def _vector(field: Any) -> np.ndarray | None:
    vector = np.ravel(getattr(field, "attrs", {}).get("vector", ()))
    return vector.astype(float) if len(vector) == 3 and vector.dtype.kind in "iuf" else None


def _table(group: Any, count: int) -> list[tuple[Any, np.ndarray]]:
    """Return CXI's one field of translations, with its rows of (x, y, z)."""
    for field in (group.get("translation"), group.get("translations")):
        if (rows := as_rows(numbers_of(field), count)) is not None:
            return [(field, np.pad(rows, [(0, 0), (0, 3 - rows.shape[1])]))]
    return []


def _stages(group: Any) -> list[tuple[Any, np.ndarray]]:
    """Return NeXus's field for each stage, with its moves as rows of (x, y, z). A stated vector wins over a name."""
    moves = []
    for key in group:
        field, axis = group.get(key), text_of(key).removesuffix("_translation")
        kind = text_of(getattr(field, "attrs", {}).get("transformation_type", "translation" * (axis in _AXES)))
        direction = _AXES.get(axis) if (vector := _vector(field)) is None else vector
        if kind == "translation" and direction is not None and (values := numbers_of(field)).size:
            moves.append((field, np.outer(values, direction)))
    return moves if len(moves) > 1 else []


def _basis(near_data: list[Any], notes: list[str]) -> np.ndarray:
    """Return unit vectors along the detector's rows and columns, for all frames or for each."""
    for given, where in _stated_bases(near_data):
        if not np.isfinite(given).all() or not np.linalg.det(given[..., :2]).all():
            notes.append(f"The file's {where} span no plane across the beam, so the usual axes are assumed")
            break
        across = np.linalg.norm(given[..., :2], axis=-1, keepdims=True)
        notes += [unused_tilt(where)] * bool(np.any(abs(given[..., 2:]) > _SQUARE * across))
        return given / across
    return _USUAL_BASIS[None]


def _stated_bases(near_data: list[Any]) -> Iterator[tuple[np.ndarray, str]]:
    for group in near_data:
        if (given := numbers_of(group.get("basis_vectors"))).size:
            given = given.swapaxes(-1, -2) if given.shape[-2:] == (3, 2) else given
            yield given.reshape(-1, 2, 3) if given.shape[-2:] == (2, 3) else np.zeros((1, 2, 3)), "basis_vectors"
        for module, _ in groups_below(group, depth=1):
            slow, fast = (_vector(module.get(f"{speed}_pixel_direction")) for speed in ("slow", "fast"))
            if slow is not None and fast is not None:
                yield np.array([[slow, fast]]), "slow_pixel_direction and fast_pixel_direction"


def _turns(near_data: list[Any], of_sample: list[Any]) -> Iterator[Any]:
    """Yield the NeXus fields that turn the detector or the sample."""
    below = [group for parent in near_data for group, _ in groups_below(parent, depth=1)]
    for group in (*near_data, *below, *of_sample):
        for key in group:
            marks = getattr(field := group.get(key), "attrs", {})
            if key == "polar_angle" or text_of(marks.get("transformation_type", "")) == "rotation":
                in_radians = text_of(marks.get("units", "")).startswith("rad")
                if abs(numbers_of(field)).max(initial=0) > (_SQUARE if in_radians else math.degrees(_SQUARE)):
                    yield field
