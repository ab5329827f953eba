"""Independent jobs through joblib, with the same results on any number of workers."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from numbers import Integral
from typing import Any, TypeVar

from mixedtrees._progress import progress_bar
from mixedtrees.errors import OptionError

T = TypeVar("T")

# Each batch sends the data once; several a worker even out the load and move the progress bar.
_BATCHES_PER_WORKER = 5


def check_jobs(value: object) -> int | None:
    if value is None:
        return None
    if isinstance(value, Integral) and not isinstance(value, bool) and value != 0:
        return int(value)
    raise OptionError(
        f"n_jobs must be None, a positive number, or -1 for all cores; got {value!r}."
    )


def one_blas_thread() -> AbstractContextManager[Any]:
    """Threads change the rounding of sums, and on small matrices cost more than they save."""
    return _thread_pools().limit(limits=1, user_api="blas")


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
