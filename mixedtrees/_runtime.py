"""How a job runs: where its warnings point, its progress bar, and its threads and workers."""

import functools
import inspect
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from numbers import Integral
from types import FrameType
from typing import Any, TypeVar

from mixedtrees._options import check_flag
from mixedtrees.errors import DataWarning, MixedTreesWarning, OptionError

_SECONDS_BEFORE_SHOWING = 2.0
# Packages that call us on the user's behalf; their variables mean nothing to a formula.
_GO_BETWEENS = {
    *("mixedtrees", "sklearn", "joblib", "dask", "distributed"),
    *("threading", "concurrent", "multiprocessing", "runpy"),
}

T = TypeVar("T")

# Each batch sends the data once; several a worker even out the load and move the progress bar.
_BATCHES_PER_WORKER = 5


def warn(message: str, category: type[MixedTreesWarning] = DataWarning) -> None:
    """Issue a warning that points at the user's line."""
    _, depth = first_outside_frame()
    warnings.warn(message, category, stacklevel=depth)


def first_outside_frame() -> tuple[FrameType | None, int]:
    """The nearest frame of the user's own code, and how far up it is."""
    frame, depth = inspect.currentframe(), 0
    while frame:
        module = frame.f_globals.get("__package__") or frame.f_globals.get("__name__")
        if str(module).partition(".")[0] not in _GO_BETWEENS:
            break
        frame, depth = frame.f_back, depth + 1
    return frame, depth


class _Silent:
    def update(self, n: int = 1) -> None:
        pass

    def __enter__(self) -> "_Silent":
        return self

    def __exit__(self, *exception: object) -> None:
        pass


def progress_bar(label: str, unit: str, total: int | None, show: bool | None = None) -> Any:
    """A context manager with ``update()``.

    With ``show=None`` the bar appears on a terminal or in a notebook, once the job has proved long.
    """
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if show is False or (show is None and not watched):
        return _Silent()
    from tqdm import tqdm

    delay = 0 if show else _SECONDS_BEFORE_SHOWING
    return tqdm(desc=label, unit=f" {unit}", total=total, delay=delay, leave=bool(show))


def check_progress(value: object) -> bool | None:
    return None if value is None else check_flag("progress", value)


def check_jobs(value: object) -> int | None:
    if value is None:
        return None
    if isinstance(value, Integral) and not isinstance(value, bool) and value != 0:
        return int(value)
    raise OptionError(
        f"n_jobs must be None, a positive number, or -1 for all cores; got {value!r}."
    )


class _BlasLimit:
    """The limit is the whole process's: the first thread in sets it, and the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_BLAS_LIMIT = _BlasLimit()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Threads change the rounding of sums, and on small matrices cost more than they save."""
    return _BLAS_LIMIT


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def run_jobs(
    function: Callable[..., T],
    arguments: tuple[Any, ...],
    jobs: Sequence[Any],
    n_jobs: int | None,
    progress: bool | None,
    label: str,
    unit: str = "trees",
    prefer: str = "processes",
) -> Iterator[T]:
    """``function(*arguments, job)`` for each job, in order."""
    with progress_bar(label, unit, len(jobs), progress) as bar, one_blas_thread():
        for batch in _batches(function, arguments, jobs, n_jobs, prefer):
            yield from batch
            bar.update(len(batch))


def _batches(
    function: Callable[..., T],
    arguments: tuple[Any, ...],
    jobs: Sequence[Any],
    n_jobs: int | None,
    prefer: str,
) -> Iterator[list[T]]:
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    backend, configured = get_active_backend(prefer=prefer)
    workers = backend.effective_n_jobs(n_jobs or configured or backend.default_n_jobs)
    one_by_one = workers == 1 or getattr(backend, "supports_sharedmem", False)
    size = 1 if one_by_one else -(-len(jobs) // (_BATCHES_PER_WORKER * workers))
    mode = "generator" if backend.supports_return_generator else "list"
    # Memory-mapped arguments would be read-only, which numba compiles for all over again.
    pool = Parallel(n_jobs=n_jobs, prefer=prefer, return_as=mode, max_nbytes=None)
    parts = (jobs[start : start + size] for start in range(0, len(jobs), size))
    return iter(pool(delayed(_run)(function, arguments, part) for part in parts))


def _run(function: Callable[..., T], arguments: tuple[Any, ...], jobs: Sequence[Any]) -> list[T]:
    with one_blas_thread():
        return [function(*arguments, job) for job in jobs]
