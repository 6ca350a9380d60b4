"""What a command says: lines for people, or one JSON object."""

import contextlib
import enum
import json
import math
import sys
from typing import Any, TextIO

from pumjax.io.formats.names import printable


class Exit(enum.IntEnum):
    """Exit statuses."""

    OK = 0
    BAD_INPUT = 2
    FAILED_FIT = 3
    NOT_WRITTEN = 4
    INTERRUPTED = 130


class Forgiving:
    """A stream that drops what it cannot write. A closed pipe or a full log must not cost a fit."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        with contextlib.suppress(OSError):
            self.stream.write(text)
        return len(text)

    def flush(self) -> None:
        with contextlib.suppress(OSError):
            self.stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


class Report:
    """Prints lines as they come, or gathers the facts in them for JSON."""

    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self.facts: dict[str, Any] = {"warnings": []}

    def add(self, *lines: str, **facts: Any) -> None:
        """Say the same thing in both forms."""
        self.facts |= facts
        if lines and not self.as_json:
            encoding = sys.stdout.encoding or "utf-8"
            print(printable("\n".join(lines)).encode(encoding, "replace").decode(encoding), flush=True)

    def warn(self, message: str) -> None:
        """Pass on a warning, without Python's source line."""
        self.facts["warnings"].append(message)
        print(printable(f"Warning: {message}"), file=sys.stderr)

    def finish(self, status: Exit) -> None:
        """Print the JSON, if that was asked for."""
        if self.as_json:
            print(json.dumps(_plain(self.facts | {"exit": int(status)}), indent=2))


def _plain(value: Any) -> Any:
    """Convert arrays, and replace NaN, which JSON lacks, with null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
