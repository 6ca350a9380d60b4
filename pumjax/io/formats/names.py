"""File names: the one parser of "file" and "file::array", wildcards, and safe printing."""

import glob
import os
import re
import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path

import natsort

Source = str | os.PathLike[str]
_NUMBER = re.compile(r"(?:(?<!\d)[-+])?\d+(?:\.\d+)?")
_MOST_SHOWN = 6  # File names in a message.


def split_source(source: Source) -> tuple[Path, str]:
    """Return the file, and the name of an array in it. A file that exists wins over a "::" in its name."""
    text = os.fspath(source)
    if "\0" in text:
        raise ValueError(f"{printable(text)} holds a null character, which no file name can. Check the name.")
    cuts = [index for index in range(len(text) - 1, -1, -1) if text.startswith("::", index)]
    options = [(text, ""), *((text[:cut], text[cut + 2 :]) for cut in cuts)]
    file, name = next((one for one in options if os.path.exists(_home(one[0]))), options[bool(cuts)])  # noqa: PTH110
    return Path(_home(file)), name.strip("/")


def _home(name: str) -> str:
    return os.path.expanduser(name)  # noqa: PTH111  (Path raises an error for an unknown user.)


def expanded(source: Source | Sequence[Source]) -> list[str]:
    """Return the names, with each wildcard that the shell left replaced by its files in natural order."""
    names = []
    for one in [source] if isinstance(source, str | os.PathLike) else source:
        path, array = split_source(one)
        matches = [] if os.path.exists(path) else glob.glob(str(path))  # noqa: PTH110, PTH207
        names += [match + f"::{array}" * bool(array) for match in _natural(matches)] or [os.fspath(one)]
    return names


def in_order(source: Source | Sequence[Source]) -> list[str]:
    """Return all names. Those given one by one keep their order, since distances and masks pair with them."""
    if not (names := expanded(source)):
        raise ValueError("The list of files is empty. Name at least one, and check any wildcard.")
    return names


def warn_of_odd_order(names: list[str]) -> None:
    """Warn if names that differ only in their numbers do not count steadily up or down."""
    if len({_NUMBER.sub("#", name) for name in names}) > 1:
        return
    numbers = [[float(number) for number in _NUMBER.findall(name)] for name in names]
    sorted_as_text = names == sorted(names) != _natural(names)  # As a shell leaves frame10 before frame9.
    if numbers != sorted(numbers) and (numbers != sorted(numbers, reverse=True) or sorted_as_text):
        shown = ", ".join(Path(name).name for name in names[:_MOST_SHOWN]) + ", …" * (len(names) > _MOST_SHOWN)
        warnings.warn(
            f"The files are stacked as {shown}, which is not the order of their numbers. If that is not meant, name "
            "them in the right order, or put a wildcard in quotes: it then sorts frame2 before frame10.",
            stacklevel=2,
        )


def _natural(names: list[str]) -> list[str]:
    return natsort.natsorted(names, alg=natsort.ns.PATH)


def same_file(first: Path, second: Path) -> bool:
    """Tell whether two paths lead to one file, by any link or spelling."""
    try:
        return first.samefile(second)
    except OSError:
        return False


def printable(text: str) -> str:
    """Escape the characters that a terminal would act on."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


def pasteable(text: str) -> str:
    """Write text as one word for a shell."""
    return shlex.quote(printable(text).replace("\n", "\\n"))
