"""Writing a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ..errors import FraccontrolError

PathLike = str | os.PathLike[str]


class WriteError(FraccontrolError, OSError):
    """A file that could not be written."""


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A binary stream that takes the place of `path` only once it is complete and on disk."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{target.name[:80]}.{secrets.token_hex(4)}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise OSError(0, "it is not a regular file")
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except OSError as error:
        reason = error.strerror or error
        raise WriteError(f"cannot write {os.fspath(path)}: {reason}. Free some space or choose another path.") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as stream:
        stream.write(text.encode("utf-8"))
