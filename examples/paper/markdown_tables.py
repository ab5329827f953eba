"""Turn scores into Markdown tables."""

from collections.abc import Iterable, Sequence

import pandas as pd

Row = Sequence[str]


def table(title: str, header: Row, rows: Iterable[Row]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    lines.insert(1, "|---" * len(header) + "|")
    return "\n".join([f"### {title}", "", *lines])


def mean_and_error(values: pd.Series, signed: bool = True, digits: int = 1) -> str:
    """The mean with its standard error, which a single value lacks."""
    mean = f"{values.mean():{'+' if signed else ''}.{digits}f}"
    return f"{mean} ± {values.sem():.{digits}f}" if len(values) > 1 else mean


def by_run(scores: pd.DataFrame, measure: str = "error") -> dict[str, pd.DataFrame]:
    """For each setting, a row for each run and a column for each method."""
    return {
        label: part.pivot(index="run", columns="method", values=measure)
        for label, part in scores.groupby("setting", sort=False)
    }


def difference(runs: pd.DataFrame, method: str, baseline: str) -> pd.Series:
    """The paper's difference in per cent, run by run."""
    return 100 * (runs[method] / runs[baseline] - 1)


def difference_rows(
    scores: pd.DataFrame, pairs: Iterable[tuple[str, str]], measure: str = "error"
) -> list[Row]:
    settings = by_run(scores, measure).values()

    def cell(runs: pd.DataFrame, pair: tuple[str, str]) -> str:
        return mean_and_error(difference(runs, *pair)) if set(pair) <= set(runs) else ""

    return [[*pair, *(cell(runs, pair) for runs in settings)] for pair in pairs]


def published_row(figures: Sequence[float], what: str = "published") -> Row:
    return [f"*{what}*", "*its standard model*", *(f"*{figure:+.1f}*" for figure in figures)]


def comparison(title: str, scores: pd.DataFrame, rows: Iterable[Row]) -> str:
    """Rows of a method, a baseline and a cell for each setting, above the numbers of runs."""
    counts = {label: str(len(runs)) for label, runs in by_run(scores).items()}
    return table(title, ["Method", "Against", *counts], [*rows, ["runs", "", *counts.values()]])


def levels(title: str, scores: pd.DataFrame, methods: Iterable[str], measure: str = "error") -> str:
    """Each method's own mean, rather than its difference from another's."""
    settings = by_run(scores, measure)

    def cell(runs: pd.DataFrame, method: str) -> str:
        if method not in runs:
            return ""
        values = runs[method]
        return f"{_short(values.mean())} ± {_short(values.sem(), 2)}".removesuffix(" ± nan")

    rows = [[method, *(cell(runs, method) for runs in settings.values())] for method in methods]
    return table(title, ["Method", *settings], rows)


def _short(value: float, digits: int = 3) -> str:
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,g}"
