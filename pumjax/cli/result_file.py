"""The file that a run keeps its result in, from the first checkpoint to the end."""

import contextlib
import os
import secrets
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pumjax.evidence.result import Result
from pumjax.io.formats.atomic import NotWritten
from pumjax.io.results import save_result


@dataclass
class ResultFile:
    """Its name, and what is stored beside the result."""

    path: Path
    overwrite: bool
    """Once this run has written the file, it may replace it."""
    settings: dict[str, Any]
    seed: int

    def checkpoint(self, result: Result) -> None:
        """Write an unfinished result. The fit goes on if that fails."""
        try:
            self._write(self.path, result)
        except (OSError, ValueError) as error:
            warnings.warn(f"No checkpoint was saved. {error}", stacklevel=1)

    def save(self, result: Result) -> None:
        """Write the result, or else put it into the first other folder that has room, and say where."""
        try:
            self._write(self.path, result)
        except (OSError, ValueError) as error:  # The name may have been taken, or the folder moved.
            for folder in (tempfile.gettempdir(), os.path.expanduser("~")):  # noqa: PTH111  (Path needs a known user.)
                spare = Path(folder) / f"{self.path.stem}-{secrets.token_hex(3)}{self.path.suffix}"
                with contextlib.suppress(OSError, ValueError):
                    self._write(spare, result)
                if spare.exists():
                    raise NotWritten(f"{error} The result is in {spare} for now") from None
            raise NotWritten(f"{error} The temporary and the home folder have no room either") from None

    def _write(self, path: Path, result: Result) -> None:
        save_result(path, result, settings=self.settings, seed=self.seed, overwrite=self.overwrite)
        self.overwrite |= path == self.path
