"""The sizes past which dense work is refused, before any memory is taken for it."""

from mixedtrees._arrays import Ints
from mixedtrees.errors import LimitError

MAX_BLOCK_ROWS = 6_000
MAX_BLOCK_ENTRIES = 400_000_000
MAX_CROSSED_EFFECTS = 12_000


def check_block_sizes(sizes: Ints, names: str) -> None:
    if sizes.max() > MAX_BLOCK_ROWS:
        raise LimitError(
            f"{names} correlates {sizes.max():,} rows in one block; the limit is "
            f"{MAX_BLOCK_ROWS:,}. Cut the data into independent blocks with a bar, as in "
            "gp(lon + lat | region), average the rows of each site, or fit a sample."
        )
    if sizes @ sizes > MAX_BLOCK_ENTRIES:
        raise LimitError(
            f"The blocks of {names} have {sizes @ sizes:,} pairs of rows in all; the limit is "
            f"{MAX_BLOCK_ENTRIES:,}. Use smaller blocks after the bar, or fit a sample of them."
        )


def check_crossed(count: int, factors: list[str]) -> None:
    if count > MAX_CROSSED_EFFECTS:
        names = ", ".join(map(repr, factors))
        raise LimitError(
            f"The factors crossed with the largest term ({names}) have {count:,} random effects; "
            f"the limit is {MAX_CROSSED_EFFECTS:,}. Pool their rare levels, drop their slopes, or "
            "if they are really nested, write them so: (1 | a/b)."
        )
