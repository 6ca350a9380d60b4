"""What a table's titles, cells and comments say of its axes and its unit."""

import re

from pumjax._core import units
from pumjax.io.formats.lazy import Table

PIXELS = "pixels"
_AXES = dict.fromkeys(("x", "dx", "col", "cols", "column", "columns", "horizontal"), "column")
_AXES |= dict.fromkeys(("y", "dy", "row", "rows", "vertical"), "row")
_AXES |= dict.fromkeys(("z", "dz", "distance", "distances", "defocus"), "depth")
_OF_A_PLACE = {"pos", "position", "sam", "sample", "stage", "motor", "shift", "delta", "d", "offset", "led", "in"}
_JOINTS = r"(?<=[a-z])(?=[XYZ]\b|[XYZ]_)|(?i:(?<=sam)(?=[xyz])|(?<=pos)(?=[xyz])|(?<=stage)|(?<=^[xyz])(?=pos|.m\b))"
_IN_BRACKETS = re.compile(r"[(\[]\s*([^\W\d]+)\s*[)\]]")
_ANNOUNCED = re.compile(r"(?i:\bin |\bunits?\W+|[(\[/_] *)([^\W\d_]+)")
_QUANTITY = re.compile(r"\d *[^\W\d_]+")


def _words(title: str) -> list[str]:
    """Split "pos_x", "PosX", "samx" and "x (µm)" into words."""
    return re.findall(r"[^\W\d_]+", re.sub(_JOINTS, " ", title).lower())


def column_of(table: Table, axis: str, name: str) -> int | None:
    """Return the column whose title names "row", "column" or "depth".

    Among several, one with a unit wins over a bare index, and a plain title over one such as "x error".
    """
    ranks = {}
    for column, words in enumerate(map(_words, table.titles)):
        if axis in map(_AXES.get, words):
            is_plain = all(word in _AXES or word in _OF_A_PLACE or units.is_unit(word) for word in words)
            ranks[column] = any(map(units.is_unit, [*words, *table.units[column:][:1]])), is_plain
    best = [column for column, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1:
        rivals = " or ".join(repr(table.titles[column]) for column in best)
        raise ValueError(f"{name} could be read by its column {rivals}. Remove one, or give it another title.")
    return best[0] if best else None


def has_x_first(text: str) -> bool:
    """Tell whether a text names the columns' axis, and after it the rows'."""
    return [_AXES[word] for word in _words(text) if word in ("x", "y", "dx", "dy")][:2] == ["column", "row"]


def unit_of(table: Table, columns: list[int], name: str) -> str | None:
    """Return "pixels" or the unit of length that these columns have, or else that the comments state."""
    titles = [title for column in columns for title in table.titles[column:][:1]]
    stated = [unit for column in columns for unit in table.units[column:][:1] if unit]
    for title in titles:
        words = [word for word in _words(title) if units.is_unit(word)]
        stated += [word for word in words if word != "in" or len(words) == 1]
        stated += [word for word in _IN_BRACKETS.findall(title) if word.lower() not in _AXES]
    if not stated:  # A unit after a number belongs to that number, as in a comment on the wavelength.
        remarks = _QUANTITY.sub("", table.remarks)
        stated = [word for word in _ANNOUNCED.findall(remarks) if units.is_unit(word)]
        stated += [word for word in _words(remarks) if len(word) > 1 and word != "pm" and units.metres(1, word)]
    sizes = {PIXELS if word.lower() in units.PIXELS else units.metres(1, word): word for word in stated}
    if None in sizes:
        raise ValueError(f"{name} has the unknown unit {sizes[None]!r}. Convert it to pixels, or a length such as mm.")
    if len(sizes) > 1:
        raise ValueError(f"{name} states {' and '.join(sizes.values())}, but must name one unit. Convert it.")
    return PIXELS if PIXELS in sizes else next(iter(sizes.values()), None)
