"""Progress bars that appear only where someone is watching."""

import sys
from typing import Any

from mixedtrees._options import check_flag

_SECONDS_BEFORE_SHOWING = 2.0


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
