"""Writing files whole or not at all."""

import contextlib
import os
import re
import secrets
import shutil
import socket
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

_STALE_SECONDS = 86400  # A draft whose writer cannot be asked counts as abandoned after a day.


class NotWritten(OSError):
    """The disk refused a file's content, as a full one does."""


def check_writable(path: Path, overwrite: bool) -> None:
    """Find out, before any work, whether `writing` will succeed."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name a file inside it.")
    if not overwrite and os.path.lexists(path):
        raise ValueError(f"{path} exists already. Choose another name, or ask to overwrite it (--overwrite).")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise ValueError(f"{path} is read-only or not a regular file. Choose another name.")
    try:
        _draft(path).unlink()
    except OSError as error:
        raise ValueError(
            f"{path} cannot be written ({error.strerror}). Choose a folder that exists and is yours."
        ) from None


@contextlib.contextmanager
def writing(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden file to fill, and move it to ``path`` once it is complete and on disk."""
    check_writable(path, overwrite)
    _clear_abandoned(path.resolve().parent)
    draft = _draft(path)
    try:
        with contextlib.suppress(OSError):  # There may be no file yet, and some shares keep no permissions.
            shutil.copymode(path, draft)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
    except BaseException as error:
        draft.unlink(missing_ok=True)
        if isinstance(error, OSError):
            cause = error.strerror or error
            raise NotWritten(f"{path} could not be written ({cause}). Make room, or choose another disk.") from error
        raise
    try:
        check_writable(path, overwrite)  # Another run may have taken the name meanwhile.
        draft.replace(path.resolve())
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} could not be written ({error}). Its content is in {_rescued(draft, path)}") from None


def _rescued(draft: Path, path: Path) -> Path:
    """Give a finished draft a name under which no later run clears it."""
    kept = draft.with_name(f"{path.stem}-{secrets.token_hex(3)}{path.suffix}")
    try:
        return Path(shutil.move(draft, kept))  # It copies where it cannot rename.
    except OSError:
        return draft


def _machine() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"


def _draft(path: Path) -> Path:
    draft = path.resolve().with_name(f".pumjax-{_machine()}-{os.getpid()}-{secrets.token_hex(6)}.partial")
    draft.touch(exist_ok=False)
    return draft


def _clear_abandoned(folder: Path) -> None:
    """Remove the drafts of runs that were killed."""
    for draft in folder.glob(".pumjax-*.partial"):
        writer = re.fullmatch(rf"\.pumjax-{_machine()}-([0-9]{{1,9}})-\w+\.partial", draft.name)
        with contextlib.suppress(OSError):
            if (writer and _has_ended(int(writer[1]))) or time.time() - draft.stat().st_mtime > _STALE_SECONDS:
                draft.unlink()


def _has_ended(process: int) -> bool:
    if os.name != "posix":  # On Windows the same call would end it.
        return False
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return True
    return False
