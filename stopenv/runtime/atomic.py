"""The one way to write a file: all of it or none, so that earlier results survive any failure."""

import os
import secrets
import tempfile
from contextlib import suppress
from pathlib import Path

from stopenv.errors import StopEnvError


def write_atomically(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{secrets.token_hex(6)}.draft")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise _cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def require_writable(path: Path) -> None:
    """Fail now, not after the work, if `path` could not be written."""
    try:
        if path.is_dir():
            raise IsADirectoryError(0, "It is a folder")
        existing = next(folder for folder in path.absolute().parents if folder.exists())
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise _cannot_write(path, error) from None


def _cannot_write(path: Path, error: OSError) -> StopEnvError:
    return StopEnvError(
        f"Cannot write {path}: {error.strerror}. Earlier results are untouched; "
        "free some space or choose another place."
    )
