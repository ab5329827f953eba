"""Replacing a file so that a reader, or a crash, meets either the old one or the new one."""

import errno
import os
import secrets
from collections.abc import Iterable
from contextlib import suppress

from mixedtrees.errors import OptionError


def write_atomically(path: str, pieces: Iterable[bytes | memoryview]) -> None:
    """Write `pieces` end to end. A symbolic link is followed, as ``open`` would follow it."""
    target = os.path.realpath(path)
    if os.path.isdir(target):
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), path)
    if os.path.exists(target) and not os.path.isfile(target):
        raise OptionError(f"path must name a regular file, but {path!r} is a device or a pipe.")
    folder = os.path.dirname(target)
    # tempfile would make the file private, whatever the umask.
    temporary = os.path.join(folder, f".mixedtrees-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except BaseException as error:
        with suppress(OSError):
            os.remove(temporary)
        if isinstance(error, OSError) and error.filename == temporary:
            raise OSError(error.errno, error.strerror, path) from None
        raise
    _sync_folder(folder)


def _sync_folder(folder: str) -> None:
    """Make the new name durable, on the systems that allow it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
