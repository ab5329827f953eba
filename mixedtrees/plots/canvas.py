"""The axes to draw on, and the look that all plots share."""

from typing import TYPE_CHECKING

from mixedtrees.errors import MissingExtraError, OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Blue and vermilion stay apart for colour-blind readers.
MAIN, ACCENT, PALE = "#0b6aa8", "#d55e00", "#a9cbe3"
MUTED, FAINT = "#6b6b6b", "#d9d9d9"
POINTS_PER_INCH = 72
# Beyond this many marks, a vector file holds them as one image.
MOST_VECTOR_MARKS = 2_000


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise MissingExtraError(
            "Plots need matplotlib, which comes with the extra 'plot'. "
            "Install it with: pip install matplotlib",
            name="matplotlib",
        ) from error


def axes_or_new(ax: "Axes | None", width: float = 6.0, height: float = 4.0) -> "Axes":
    """The caller's axes, or those of a new figure of this size in inches."""
    require_matplotlib()
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(width, height), layout="constrained").add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
        return ax
    from matplotlib.axes import Axes

    if not isinstance(ax, Axes):
        raise OptionError(f"ax must be one matplotlib Axes, or None; got {type(ax).__name__}.")
    return ax


def axes_for_rows(ax: "Axes | None", n_rows: int) -> "Axes":
    """Like `axes_or_new`, with a new figure tall enough to label each row."""
    return axes_or_new(ax, height=max(2.2, 1.1 + 0.2 * n_rows))


def size_in_points(ax: "Axes") -> tuple[float, float]:
    points_per_pixel = POINTS_PER_INCH / ax.figure.dpi
    return ax.bbox.width * points_per_pixel, ax.bbox.height * points_per_pixel
