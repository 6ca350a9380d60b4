"""Writing files whole or not at all."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path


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
    draft = _draft(path)
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        check_writable(path, overwrite)  # Another run may have taken the name meanwhile.
        draft.replace(path.resolve())
    finally:
        draft.unlink(missing_ok=True)


def _draft(path: Path) -> Path:
    draft = path.resolve().with_name(f".pumjax-{secrets.token_hex(6)}.partial")
    draft.touch(exist_ok=False)
    return draft
