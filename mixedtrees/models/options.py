"""The valid values of every model option. An option means the same in each model that has it."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from mixedtrees._options import (
    check_choice,
    check_count,
    check_flag,
    check_fraction,
    check_optional_count,
    check_seed,
)
from mixedtrees._parallel import check_jobs
from mixedtrees._progress import check_progress
from mixedtrees.trees.criteria import CRITERIA


def _count_or_share(name: str, value: Any) -> int | float | str | None:
    if isinstance(value, str) or value is None:
        return check_choice(name, value, ("sqrt", "log2", None))
    if isinstance(value, float):
        return check_fraction(name, value, allow_one=True)
    return check_count(name, value)


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "alpha": check_fraction,
    "criterion": partial(check_choice, valid=CRITERIA),
    "honest": check_flag,
    "learning_rate": partial(check_fraction, allow_one=True),
    "max_depth": partial(check_optional_count, minimum=0),
    "max_features": _count_or_share,
    "max_iter": check_count,
    "max_leaves": check_optional_count,
    "min_groups_leaf": check_optional_count,
    "min_samples_leaf": check_count,
    "n_jobs": lambda _, value: check_jobs(value),
    "n_trees": check_count,
    "progress": lambda _, value: check_progress(value),
    "prune": partial(check_choice, valid=("search", "cv", "predict", None)),
    "random_state": lambda _, value: check_seed(value),
    "refit": partial(check_choice, valid=("split", "candidate")),
    "sample_by": partial(check_choice, valid=("both", "rows", "groups")),
    "sample_fraction": partial(check_fraction, allow_one=True),
    "stopping_rule": check_flag,
    "temper": check_flag,
    "early_stopping": check_flag,
    # A target can be checked only against a formula.
    "target": lambda _, value: value,
    "variance": partial(check_choice, valid=("likelihood", "moments")),
}


def checked_options(
    options: Mapping[str, Any], also_valid: Mapping[str, str | None]
) -> dict[str, Any]:
    """The options as plain Python values."""

    def checked(name: str, value: Any) -> Any:
        if name in also_valid and isinstance(value, str | None) and value == also_valid[name]:
            return value
        return _CHECKS[name](name, value)

    return {name: checked(name, value) for name, value in options.items()}
