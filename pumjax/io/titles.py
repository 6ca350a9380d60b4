"""What the titles of a table's columns say of its axes and its unit."""

import re

from pumjax._core import units

_AXES = {"x": "column", "col": "column", "cols": "column", "column": "column", "columns": "column"}
_AXES |= {"horizontal": "column", "y": "row", "row": "row", "rows": "row", "vertical": "row"}
_AXES |= dict.fromkeys(("z", "distance", "distances", "defocus"), "depth")
_PIXELS = ("px", "pix", "pixel", "pixels")


def _words(title: str) -> list[str]:
    """Split "pos_x", "PosX", "samx" and "x (µm)" into words."""
    spaced = re.sub(r"(?<=[a-z])(?=[XYZ]\b|[XYZ]_)|(?i:(?<=sam)|(?<=pos)|(?<=stage)|(?<=^[xyz])(?=pos))", " ", title)
    return re.findall(r"[^\W\d_]+", spaced.lower())


def axis_of(title: str) -> str | None:
    """Return "row", "column" or "depth", if the title names one."""
    return next((_AXES[word] for word in _words(title) if word in _AXES), None)


def unit_of(title: str) -> str | None:
    """Return "pixels" or a unit of length, if the title names one. Anything else in brackets is refused."""
    words = _words(title)
    if any(word in _PIXELS for word in words):
        return "pixels"
    bracket = re.search(r"[(\[]\s*([^\W\d]+)\s*[)\]]\s*$", title)
    if bracket and not units.metres(1, bracket[1]) and not axis_of(bracket[1]):
        raise ValueError(f"The column {title!r} has an unknown unit. Convert it to pixels, or a length such as mm.")
    return next((word for word in words[-1:] if (word != "a" or bracket) and units.metres(1, word)), None)
