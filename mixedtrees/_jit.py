"""Compilation of hot loops, cached on disk wherever that is possible."""

import gc
import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic, register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
OPTIONS: Any = {
    "nogil": True,
    "no_cfunc_wrapper": True,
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


def options_for(function: Callable[..., Any]) -> Any:
    # Counting references is half of the compiler's work, and only new arrays need it.
    return {
        **OPTIONS,
        "_nrt": not {"empty", "zeros", "full", "ones"}.isdisjoint(function.__code__.co_names),
    }


def inner(function: F) -> F:
    """Let compiled code call a function, which is then compiled and cached as part of that."""
    registered: F = register_jitable(**options_for(function))(function)
    return registered


def compiled(function: F) -> F:
    """Compile `function` on first use.

    numba caches beside the source or, if that is read-only, in the user's cache folder. Where both
    are read-only the cache goes to a private temporary folder.
    """
    # numba checks only a function's own file, but its machine code holds its callees' too, and pip
    # leaves the cache behind on upgrading. The cache's file names come from this name.
    function.__qualname__ += f"_{_DIGEST}"
    options = options_for(function)
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        folder = _private_folder()
    if folder is None:
        return cast(F, numba.njit(**options)(function))
    configured = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    finally:
        numba.config.CACHE_DIR = configured  # type: ignore[attr-defined]


class _WhileCompiling(event.Listener):
    """Says why a first fit is slow. numba compiles one function at a time, callees within it."""

    def __init__(self) -> None:
        self._depth, self._was_collecting = 0, False
        self._announced: set[str] = set()

    def on_start(self, event: Any) -> None:
        module = event.data["dispatcher"].py_func.__module__ or ""
        if not (self._depth or module.startswith("mixedtrees.")):
            return
        self._depth += 1
        if self._depth > 1:
            return
        # The compiler makes millions of objects, and collecting them takes a fifth of its time.
        self._was_collecting = gc.isenabled()
        gc.disable()
        what = "ensembles" if ".ensembles." in module else "models"
        if what not in self._announced:
            self._announced.add(what)
            logging.getLogger("mixedtrees").warning(
                "mixedtrees is compiling its %s. This takes some seconds, and is done once.", what
            )

    def on_end(self, event: Any) -> None:
        if self._depth == 1 and self._was_collecting:
            gc.enable()
        self._depth = max(self._depth - 1, 0)


event.register("numba:compile", _WhileCompiling())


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
def _prefetch(typing_context: Any, matrix: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(matrix)(context, builder, arguments[0])
        values = cgutils.unpack_tuple(builder, arguments[1])
        pairs = zip(values, index, strict=True)
        place = [context.cast(builder, value, kind, numba.intp) for value, kind in pairs]
        item = cgutils.get_item_pointer(context, builder, matrix, array, place)
        address, flag = cgutils.voidptr_t, ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address], kind)
        builder.call(hint, [builder.bitcast(item, address), flag(0), flag(3), flag(1)])
        return context.get_dummy_value()

    return numba.void(matrix, index), generate


# prefetch(array, indices), in compiled code, starts loading an entry that will soon be read.
prefetch: Any = _prefetch


@intrinsic
def _add_four(typing_context: Any, matrix: Any, row: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(matrix)(context, builder, arguments[0])
        place = context.cast(builder, arguments[1], row, numba.intp)
        kind = ir.VectorType(ir.DoubleType(), 4)
        address = builder.gep(builder.bitcast(array.data, kind.as_pointer()), [place])
        added = ir.Constant(kind, ir.Undefined)
        for lane, value in enumerate(cgutils.unpack_tuple(builder, arguments[2], 4)):
            added = builder.insert_element(added, value, ir.IntType(32)(lane))
        builder.store(builder.fadd(builder.load(address, align=8), added), address, align=8)
        return context.get_dummy_value()

    return numba.void(matrix, row, values), generate


# add_four(matrix, row, values), in compiled code, adds four floats to a row of a C-ordered matrix
# of four columns in one instruction, which numba would not find by itself.
add_four: Any = _add_four
