"""Text tables, as spreadsheets and instruments write them."""

import contextlib
import csv
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import charset_normalizer
import numpy as np

from pumjax._core import units
from pumjax.io.formats.lazy import FileError, LazyArray, Table

_NARROW, _WIDE = ["utf_8", "cp1252"], ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]  # Only these have zero bytes.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_POINTED = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}( \d{3})+([.,]\d+)?")
_NUMERAL = re.compile(r"[+-]?\d[\d., ]*")  # However it is punctuated, this is no word of a title.
_ERROR_CELL = re.compile(r'"?#(DIV/0!|N/A|NV|NUM!|VALUE!|REF!|NAME\?|NULL!|ZAHL!|WERT!|BEZUG!)"?')
_ONE_NUMBER = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?[^\W\d]*")
_WITH_UNIT = re.compile(r"([+-]?[\d.,]*\d(?:[eE][+-]?\d+)?)([^\W\d_]+)")
_BEFORE_WORD = re.compile(r"(?m)(?<=\d) +(?=([^\W\d_]+) *(?:[-+,;|\t\d\r\"]|$))")
_WORDS = re.compile(r"\b[^\W\d][^,;|\t]*")  # Up to the next separator.
_SPOILT_NUMBER = re.compile(r"\d[.,]\d|^[+-]?\d+$|^(n/?a|null|none|-+|\?)$", re.IGNORECASE)
_SPACED_CELL = re.compile(r"[(\[]\S+|\S+(?:\s+[(\[][^\W\d]+[)\]])?")  # "x (mm)" is one cell.
_LEAST_NUMBERED = 4  # So many rows that count up, in a table of three columns or more, are no chance.
_PLAIN = {0x2212: "-", 0x1A: "", 0xFEFF: ""} | {0xFEE0 + n: chr(n) for n in range(0x21, 0x7F)}  # And full-width forms.
_Row = tuple[int, list[str]]


@contextlib.contextmanager
def open_text(path: Path) -> Iterator[dict[str, LazyArray]]:
    """Open a text table. It has no header, so its size is bounded by its length: two bytes or more for a number."""

    def table(columns: int | None) -> Table:
        return _table(decode(path.read_bytes()), columns)

    yield {"": LazyArray((path.stat().st_size // 2 + 1, 1), np.dtype(float), lambda: table(None).values, table=table)}


def decode(raw: bytes) -> str:
    """Return a file's text."""
    text = charset_normalizer.from_bytes(raw, cp_isolation=_WIDE if 0 in raw else _NARROW, threshold=1).best()
    if text is None:
        raise FileError("is no text in a known encoding. Save it as UTF-8.")
    return str(text)


def _table(text: str, columns: int | None) -> Table:
    """Read a picture's pixels, or a table that is expected to have about so many columns of numbers."""
    text = text.translate(_PLAIN)
    text = re.sub(r"(?<=\d)[\xa0\u202f\u2009'](?=\d{3}(?!\d))", "", _ERROR_CELL.sub("nan", text))  # Thousands.
    glued = _BEFORE_WORD.sub(lambda space: space[0] * (not units.is_unit(space[1])), text) if columns else text
    lines = [
        (n, line)
        for n, line in enumerate(glued.splitlines(), 1)
        if line.strip(' \t\xa0,;|"') and line.strip()[0] not in "#%"
    ]
    if not lines:
        raise FileError("holds no numbers. Check that it is the right file.")
    typical = lines[len(lines) // 2 if len(lines) > 4 else -1][1]
    delimiter = _delimiter(_WORDS.sub("word", typical) if columns else typical)
    if delimiter == "," and _is_one_column([line for _, line in lines], columns):
        delimiter = ";"
    rows, title = [(n, _split(line, delimiter)) for n, line in lines], list[str]()
    if columns:
        while len(rows) > 1 and not any(_number(x) is not None or _SPOILT_NUMBER.search(x) for x in rows[-1][1]):
            rows.pop()  # Instruments close an export with a line of words.
        rows = _with_units_in_title(_without_remarks(_commented_title(text.splitlines(), rows, delimiter) + rows))
    titles = next((index for index, (_, cells) in enumerate(rows) if not _is_title(cells, len(rows[-1][1]))), len(rows))
    if columns and titles and len(rows[titles - 1][1]) == len(rows[-1][1]):
        titles -= any(map(_SPOILT_NUMBER.search, rows[titles - 1][1]))  # That row is data, and is refused below.
    rows, title = rows[titles:], rows[titles - 1][1] if titles else title
    if not rows:
        raise FileError("holds no table of numbers. Check that it is the right file, and that its extension fits it.")
    first = rows[0][0] - bool(delimiter and len(title) == len(rows[0][1]))  # Spaces may have cut a title from its unit.
    remarks = [line for n, line in enumerate(text.splitlines(), 1) if n < first or line.lstrip()[:1] in "#%"]
    _check_title(title, len(rows[0][1]), columns is None)
    _check_empty(text.splitlines(), rows, title, delimiter, columns is None)
    title = title if len(title) == len(rows[0][1]) or not columns else []
    rows, own_units = _without_units(_without_labels(rows, title), bool(columns))
    _check_commas(rows)
    _check_points(rows, delimiter)
    table = []
    for n, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise FileError(
                f"has {len(cells)} values in line {n}, but {len(rows[0][1])} in line {rows[0][0]}. "
                "Make all rows equally long, and write NaN for a missing pixel."
            )
        table.append([_number(cell) for cell in cells])
        if None in table[-1]:
            raise FileError(
                f"has {cells[table[-1].index(None)][:30]!r} in line {n}. Write a number, or NaN if it is missing."
            )
    return Table(np.array(table), tuple(title[-len(table[0]) :]), own_units, "\n".join(remarks))


def _is_one_column(lines: list[str], columns: int | None) -> bool:
    """Tell whether the commas in these lines are decimal ones. No whole number has a zero in front."""
    numbers = [_WORDS.sub("", line).strip() for line in lines if re.match(r"\s*[+-]?\d", line)]
    is_hinted = columns == 1 and not any("," in line for line in lines[: len(lines) - len(numbers)])
    is_hinted |= any(re.search(r",0\d", line) for line in numbers) and columns is None
    return is_hinted and all(_ONE_NUMBER.fullmatch(line) for line in numbers)


def _commented_title(lines: list[str], rows: list[_Row], delimiter: str | None) -> list[_Row]:
    """Return the comment just above the first row, as NumPy writes a title."""
    above = rows[0][0] - 1
    words = lines[above - 1].lstrip(" \t#%") if above else ""
    cells = (
        _split(words, delimiter) if delimiter and delimiter in words else _split(words, "," if "," in words else None)
    )
    return [(above, cells)] if cells and all(_number(cell) is None for cell in cells) else []


def _without_remarks(rows: list[_Row]) -> list[_Row]:
    """Keep the columns in which most rows have numbers. A row whose numbers lie otherwise stays whole."""
    places = [
        tuple(index for index, cell in enumerate(cells) if _number(cell) is not None or _NUMERAL.fullmatch(cell))
        for _, cells in rows
    ]
    usual = Counter(filter(None, places)).most_common(1)
    if not usual:
        return rows
    kept, top = usual[0][0], places.index(usual[0][0])
    return [
        (n, [cells[column] for column in kept])
        if len(cells) > kept[-1] and (index < top or kept[-1] + 1 not in own)
        else (n, cells)
        for index, ((n, cells), own) in enumerate(zip(rows, places, strict=True))
    ]


def _with_units_in_title(rows: list[_Row]) -> list[_Row]:
    """Join a row of units to the title above it."""
    for index, ((_, title), (n, cells)) in enumerate(itertools.pairwise(rows)):
        words = [cell.strip("()[]") for cell in cells]
        if any(_number(cell) is not None for cell in cells):
            break
        if len(words) == len(title) and any(units.metres(1, word) for word in words):
            joined = [f"{name} ({word})" if word else name for name, word in zip(title, words, strict=True)]
            return [(n, joined), *rows[index + 2 :]]
    return rows


def _without_units(rows: list[_Row], may_have_them: bool) -> tuple[list[_Row], tuple[str, ...]]:
    """Return the bare numbers, and for each column the unit that its cells have, if any."""
    found: dict[int, set[str]] = {}
    for n, cells in rows:
        for column, cell in enumerate(cells):
            quantity = _WITH_UNIT.fullmatch(cell) if cell[-1:].isalpha() else None
            found.setdefault(column, set()).add(unit := quantity[2] if quantity and units.is_unit(quantity[2]) else "")
            if len(found[column]) > 1 or (unit and not may_have_them):
                remedy = "Give all of a column one unit" if may_have_them else "Write bare numbers"
                raise FileError(f"has {cell[:30]!r} in line {n}, with the unit {max(found[column])}. {remedy}.")
            cells[column] = cell.removesuffix(unit)
    return rows, tuple(one.pop() for one in found.values())


def _delimiter(line: str) -> str | None:
    """Return the separator of a line of data, or None for spaces."""
    for mark in ";\t|":
        if mark in line.strip():
            return mark
    return "," if "," in line and not re.search(r"[^,\s]\s+[^,\s]", re.sub(r'"[^"]*"', "0", line)) else None


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float | complex | None:
    cell = (cell.replace(" ", "") if _SPACED.fullmatch(cell) else cell).replace(",", ".")
    if (quantity := _WITH_UNIT.fullmatch(cell)) and units.is_unit(quantity[2]):
        cell = quantity[1]
    if "_" in cell:  # Python would read it as a separator of thousands.
        return None
    try:
        return float(cell)
    except ValueError:
        try:
            return (
                complex(re.sub(r"(?<=[\d.])i\b", "j", cell.replace("+-", "-")))
                if re.search(r"[\d.][ij]", cell)
                else None
            )
        except ValueError:
            return None


def _is_title(cells: list[str], width: int) -> bool:
    """A row with words is a title, unless it is a full row of numbers with a slip in it."""
    words = sum(bool(cell) and _number(cell) is None and not _NUMERAL.fullmatch(cell) for cell in cells)
    return words > 0 and (len(cells) != width or 2 * words >= len(cells))


def _check_title(title: list[str], width: int, ignores_titles: bool) -> None:
    """Say so if the last title may be data, or names the columns in another order than they are used."""
    if len(title) != width:
        return
    if any(_number(cell) is not None for cell in title):
        warnings.warn(f"The row {', '.join(title)[:60]!r} is left out as a title, since it has words.", stacklevel=1)
    elif re.fullmatch(r"x([\W_][^,]*)?,y([\W_].*)?", ",".join(title).lower()) and width == 2 and ignores_titles:
        warnings.warn(
            "A table's columns are titled x and y. As positions they must be row and column, which is y and x. "
            "Swap them, as --shift-transpose does.",
            stacklevel=1,
        )


def _check_empty(lines: list[str], rows: list[_Row], title: list[str], delimiter: str | None, is_picture: bool) -> None:
    """Refuse an empty row or last column that may be part of the table. Some programs end each row with a separator."""
    if delimiter is None:
        return
    first, last, width = rows[0][0], rows[-1][0], len(rows[0][1])
    for n, line in enumerate(lines[first:last], first + 1):
        if delimiter in line and not line.strip(' \t\xa0,;|"'):
            raise FileError(f"has only empty cells in line {n}. Write NaN for missing pixels, or remove the line.")
    spare = all(lines[n - 1].rstrip(" ").endswith(delimiter) for n, _ in rows)
    if spare and is_picture and len(title) != width != len(rows):
        if width % 2:
            raise FileError("ends each row with an empty cell. Write NaN there if it is a column, or else remove it.")
        warnings.warn(f"Each row of a table ends with an empty cell. It is read as {width} columns.", stacklevel=1)


def _check_points(rows: list[_Row], delimiter: str | None) -> None:
    """Refuse points that may separate thousands: always three digits after them, and no large number without."""
    pointed = [(n, cell) for n, cells in rows for cell in cells if "." in cell]
    plain = [cell.lstrip("+-") for _, cells in rows for cell in cells if cell.lstrip("+-").isdecimal()]
    doubtful = all(len(cell) <= 3 for cell in plain) if plain else delimiter == ";"
    if not pointed or not all(_POINTED.fullmatch(cell) for _, cell in pointed):
        return
    if not plain and not doubtful:  # Three decimals throughout are common, so this is only said.
        warnings.warn(f"The point in {pointed[0][1]!r} is read as a decimal point, not as thousands.", stacklevel=1)
    if doubtful:
        raise FileError(
            f"has {pointed[0][1]!r} in line {pointed[0][0]}, where the point may mark thousands or decimals. "
            "Save it with no thousands separator, or with another number of decimals."
        )


def _without_labels(rows: list[_Row], title: list[str]) -> list[_Row]:
    """Drop the column and row numbers that pandas and spreadsheets write."""

    def counts(cells: list[str]) -> bool:
        return len(cells) > 2 and cells == [str(n) for n in range(len(cells))]

    if len(rows) > 2 and counts(rows[0][1][1:]) and _number(rows[0][1][0]) is None:
        return [(n, cells[1:]) for n, cells in rows[1:]]
    if len(rows) > 2 and counts(rows[0][1]) and not counts(rows[1][1]):
        raise FileError(
            f"has 0, 1, 2… in line {rows[0][0]}, like column labels. Remove them, or write 0.0 if they are data."
        )
    numbered = any([cells[:1] for _, cells in rows] == [[str(i + start)] for i in range(len(rows))] for start in (0, 1))
    if numbered and len(rows) >= _LEAST_NUMBERED and len(rows[0][1]) > 2:
        if not title:
            raise FileError("counts up in its first column, like row numbers. Remove it, or write 1.0 if it is data.")
        return [(n, cells[1:]) for n, cells in rows]
    return rows


def _check_commas(rows: list[_Row]) -> None:
    """Refuse commas and points that may separate thousands."""
    marked = [(n, cell) for n, cells in rows for cell in cells if "," in cell]
    pointed = any("." in cell for _, cells in rows for cell in cells)
    if marked and (pointed or all(_GROUPED.fullmatch(cell) for _, cell in marked)):
        n, cell = marked[0]
        raise FileError(
            f"has {cell[:30]!r} in line {n}, where the comma may mark thousands or decimals. "
            "Save it with decimal points and no thousands separator."
        )
