"""A set-up in a TOML file, whose keys are the flags."""

import argparse
import difflib
import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

FORMAT_VERSION = 1
_NOT_FILES = {"uniform", "unknown", "auto", "speckle"}
_NOT_SETTINGS = {"help", "config"}
_MAX_BYTES = 2**20


def read_config(path: Path, command: argparse.ArgumentParser) -> dict[str, Any]:
    """Return the file's settings as ``command`` would have parsed them, with its file names relative to it."""
    try:
        return _settings(path, command)
    except RecursionError:
        raise ValueError(f"{path} nests its tables or lists too deeply. Write each setting as key = value.") from None


def _settings(path: Path, command: argparse.ArgumentParser) -> dict[str, Any]:
    actions = {
        name.lstrip("-"): action
        for action in command._actions
        for name in action.option_strings or [action.dest]
        if action.dest not in _NOT_SETTINGS and not re.fullmatch(r"-.", name)
    }
    settings: dict[str, Any] = {}
    for key, value in _entries(_load(path)):
        name = key.replace("_", "-")
        if name == "version":
            if not isinstance(value, int | float) or value < FORMAT_VERSION:
                raise ValueError(f"{path} has the version {value!r}. Write version = {FORMAT_VERSION}, with no quotes.")
            if value > FORMAT_VERSION:
                raise ValueError(f"{path} has format version {value!r}, which is too new. Upgrade pumjax.")
            continue
        if name not in actions:
            nearest = difflib.get_close_matches(name.lower(), actions, 1, cutoff=0)[0]
            raise ValueError(f"{path} has the unknown key {key!r}. Did you mean {nearest!r}?")
        action = actions[name]
        if action.dest in settings:
            raise ValueError(
                f"{path} sets {action.dest.replace('_', '-')} twice, the second time as {key!r}. Keep one."
            )
        try:
            settings[action.dest] = _parsed(action, name, value)
        except (argparse.ArgumentTypeError, ValueError) as error:
            raise ValueError(f"{path} has a bad {key}: {error}") from None
        if names_files(action):
            settings[action.dest] = _located(settings[action.dest], path.parent)
    return settings


def names_files(action: argparse.Action) -> bool:
    """Tell whether a flag may name files."""
    return "FILE" in str(action.metavar)


def config_text(settings: Mapping[str, Any]) -> str:
    """Return the TOML for settings that are numbers, strings, booleans or lists of these."""
    entries = {"version": FORMAT_VERSION, **settings}
    lines = [f"{key.replace('_', '-')} = {json.dumps(value, ensure_ascii=False)}" for key, value in entries.items()]
    return "\n".join(
        ["# For pumjax reconstruct --config. Each key is a flag, and a bare length is in metres.", *lines, ""]
    )


def _load(path: Path) -> dict[str, Any]:
    from pumjax.io.formats.opening import explained  # These import NumPy, which --help must not wait for.
    from pumjax.io.formats.text import decode

    with explained(path), path.open("rb") as file:
        raw = file.read(_MAX_BYTES + 1)
    if len(raw) > _MAX_BYTES:
        raise ValueError(f"{path} is over a megabyte, so it is no set-up. Check the name after --config.")
    try:
        return tomllib.loads(re.sub(r"\r\n?", "\n", decode(raw)))
    except ValueError as error:
        raise ValueError(
            f"{path} is not valid TOML ({error}). Write key = value, with a point for decimals, and put text and "
            "lengths in single quotes, as in pixel = '8um'."
        ) from None


def _entries(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Tables only group the keys for the reader."""
    for key, value in table.items():
        yield from _entries(value) if isinstance(value, dict) else [(key, value)]


def _parsed(action: argparse.Action, name: str, value: Any) -> Any:
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise ValueError(f"{value!r} is neither true nor false")
        return value != (isinstance(action, argparse.BooleanOptionalAction) and name.startswith("no-"))
    items = value if isinstance(value, list) else [value]
    if not items or not all(isinstance(item, str | int | float) and not isinstance(item, bool) for item in items):
        raise ValueError(f"{value!r} is not a number, a text or a list of these")
    if lost := next((item for item in items if isinstance(item, str) and re.search(r"[\b\t\n\f\r]", item)), None):
        raise ValueError(f"{lost!r} has lost a backslash, as text in double quotes does. Use single quotes, or a slash")
    convert: Any = action.type or str
    if action.nargs == "*" or isinstance(action, argparse._AppendAction):
        parts = [convert(str(item)) for item in items]
        return [one for part in parts for one in (part if isinstance(part, list) else [part])]
    parsed = convert(",".join(map(str, items)))
    if action.choices and parsed not in action.choices:
        raise ValueError(f"{value!r} is none of {', '.join(map(str, action.choices))}")
    return parsed


def _located(value: Any, folder: Path) -> Any:
    if isinstance(value, list):
        return [_located(item, folder) for item in value]
    if not isinstance(value, str | Path) or value in _NOT_FILES:
        return value
    if isinstance(value, Path):
        return folder / value.expanduser()
    # As a string, since a path would tidy up the name of an array after "::".
    return value if value.startswith("~") or Path(value).is_absolute() or folder == Path() else f"{folder}/{value}"
