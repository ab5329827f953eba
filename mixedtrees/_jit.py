"""Compilation of hot loops, cached on disk wherever that is possible."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
OPTIONS: Any = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}


# Compiled functions, and all that they call or take constants and types from.
_COMPILED_SOURCES = (
    "_jit.py",
    "_tuning.py",
    "_version.py",
    "covariance",
    "mixed",
    "trees",
    "ensembles",
    "results/shapley.py",
)


def _digest_of_sources() -> str:
    digest, package = hashlib.sha256(), Path(__file__).parent
    for source in map(package.joinpath, _COMPILED_SOURCES):
        for path in sorted(source.rglob("*.py")) if source.is_dir() else [source]:
            with suppress(OSError):  # a frozen program has no sources, and is never upgraded
                digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


_DIGEST = _digest_of_sources()


def compiled(function: F) -> F:
    """Compile `function` on first use.

    numba caches beside the source or, if that is read-only, in the user's cache folder. Where both
    are read-only the cache goes to a private temporary folder.
    """
    # numba checks only a function's own file, but its machine code holds its callees' too, and pip
    # leaves the cache behind on upgrading. The cache's file names come from this name.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(F, numba.njit(cache=True, **OPTIONS)(function))
    except RuntimeError:
        folder = _private_folder()
    if folder is None:
        return cast(F, numba.njit(**OPTIONS)(function))
    configured = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
    try:
        return cast(F, numba.njit(cache=True, **OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = configured  # type: ignore[attr-defined]


def _private_folder() -> Path | None:
    """A temporary folder that no other user can write to: its files are loaded as code."""
    if not hasattr(os, "getuid"):
        return None
    try:
        folder = Path(tempfile.gettempdir()) / f"mixedtrees-numba-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    return folder if status.st_uid == os.getuid() and status.st_mode & 0o777 == 0o700 else None


@intrinsic
def _prefetch(typing_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(matrix)(context, builder, arguments[0])
        place = [
            context.cast(builder, value, kind, numba.intp)
            for value, kind in zip(arguments[1:], signature.args[1:], strict=True)
        ]
        item = cgutils.get_item_pointer(context, builder, matrix, array, place)
        address, flag = cgutils.voidptr_t, ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address], kind)
        builder.call(hint, [builder.bitcast(item, address), flag(0), flag(3), flag(1)])
        return context.get_dummy_value()

    return numba.void(matrix, row, column), generate


# prefetch(matrix, row, column), in compiled code, starts loading an entry that will soon be read.
prefetch: Any = _prefetch
