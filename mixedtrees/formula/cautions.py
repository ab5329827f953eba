"""Signs that a frame is not what its owner thinks. Each function yields sentences for the user."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from mixedtrees._tuning import (
    CLEAR_GAIN,
    FEW_LEVELS,
    LARGE_FREQUENCY,
    MANY_LEVELS,
    SOME_LEVELS,
    WEIGHT_SLACK,
    WILD_GAP,
    WILD_SHARE,
)
from mixedtrees._typing import Bools, Floats, Ints
from mixedtrees.errors import DataError
from mixedtrees.formula.labels import (
    LARGEST_EXACT_INTEGER,
    NUMBER_ADVICE,
    differ_by_numbers,
    fold,
    is_alphabetical,
    likeness,
    natural_order,
    telling_value,
    unusual,
)

_NUMBER = re.compile(
    r"[-+−(<>'=\"]{0,2}\s?[$€£¥]?\s?[-+−]?[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?[%$€£¥]?[-)\"]?"
)
_DATE = re.compile(
    r"(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ][A-Za-z]{3,9}[- ]\d{2,4}"
    r"|[A-Za-z]{3,9} \d{1,2}, \d{4})(?:[ T]\d.*)?"
)
# What software writes for a gap is no sound category; what people write for one is no sound id.
_BLANKS = {"", "n/a", "#n/a", "nan", "null", "<na>"}
_GAP_WORDS = re.compile(
    r"[\W_]*(?:n\W?[ad]|nan|nat|null|nil|none|missing|blank|undefined|unk|tbd|no\W?data|(?<=#)\S+(?=[!?])|(?<=-)9{2,}"
    r"|(?:un|not\W?)(?:known|specified|assigned|available|recorded|applicable))?[\W_]*"
)
_MOST_STEMS = 3
ORDER_ADVICE = "To set the order, use pandas.Categorical(column, levels, ordered=True)."
_NINES = re.compile(r"-[19]|-?9{2,}")


def label_cautions(name: str, levels: pd.Index) -> Iterator[str]:
    """Of labels that are probably one label, or no label at all."""
    if levels.dtype.kind == "f" and (abs(levels) > LARGEST_EXACT_INTEGER).any():
        yield (
            f"{name!r} has labels such as {abs(levels).max():.0f}, which are too long for floats "
            'to tell apart, so some may have merged. Read them as text, or with dtype "Int64".'
        )
    if levels.dtype.kind != "O":
        return
    seen: dict[object, object] = {}
    for label in levels.tolist():
        if (first := seen.setdefault(likeness(label), label)) is not label:
            yield (
                f"{name!r} has labels that differ only by case, spaces, punctuation or type, or "
                f"are equal as numbers, such as {first!r} and {label!r}. They are taken as "
                "different levels; if they are one, give them one spelling."
            )
            break
    for label in levels.tolist():
        if isinstance(label, str) and len(label) < 10 and fold(label) in _BLANKS:
            yield (
                f"{name!r} has the label {label!r}, which is taken as a level. "
                "If it marks a missing value, replace it with None."
            )
            break


def group_cautions(name: str, levels: pd.Index, codes: Ints) -> Iterator[str]:
    """Of an id that looks like a missing marker, and so pools rows that are unrelated."""
    sizes = np.bincount(codes[codes >= 0], minlength=len(levels))
    for place in _marker_places(levels):
        if sizes[place] > 1:
            yield (
                f"{name!r} has the label {levels.tolist()[place]!r} in {sizes[place]:,} rows, "
                "which are taken as one group. If it marks a missing value, replace it with None."
            )
            return


def _marker_places(levels: pd.Index) -> Iterator[int]:
    numbers = pd.to_numeric(levels, "coerce") if levels.dtype.kind in "ifO" else levels[:0]
    ordered = np.sort(np.asarray(numbers.dropna(), dtype=np.float64))
    if len(ordered) > 2:
        # A code of nines stands apart from the real ids.
        for code, apart in (
            (ordered[0], ordered[0] < 0 <= ordered[1]),
            (ordered[-1], ordered[-1] > 1.5 * ordered[-2]),
        ):
            if apart and _NINES.fullmatch(f"{code:.0f}"):
                yield int(np.argmax(numbers == code))
    if levels.dtype.kind == "O":
        texts = [fold(str(label)) for label in levels.tolist()]
        # Among two-letter codes, NA is Namibia and ND is North Dakota.
        coded = np.median(list(map(len, texts))) == 2
        for place, text in enumerate(texts):
            is_code = coded and text.isalpha() and len(text) == 2
            if text not in _BLANKS and not is_code and _GAP_WORDS.fullmatch(text):
                yield place


def order_cautions(name: str, labels: Sequence[object]) -> Iterator[str]:
    """Of text whose order matters, and is only that of the alphabet."""
    natural = natural_order(labels)
    if is_alphabetical(labels) and differ_by_numbers(labels) and natural != sorted(natural):
        late, early = next(pair for pair in pairwise(natural) if pair[0] > pair[1])
        yield (
            f"{name!r} is in alphabetical order, so {labels[early]!r} comes before "
            f"{labels[late]!r}. {ORDER_ADVICE}"
        )


def category_cautions(
    name: str, levels: pd.Index, source: pd.Series | pd.Index, *, declared: bool
) -> Iterator[str]:
    """Of a variable about to become categories when it looks like measurements.

    Many numbers or dates as text are an error, unless they are `declared` by a categorical dtype.
    `source` also has the rows that were left out, one of which may have made the column text.
    """
    if levels.dtype.kind != "O" or (declared and len(levels) <= FEW_LEVELS):
        return
    labels = [label for label in levels.tolist() if not _GAP_WORDS.fullmatch(fold(str(label)))]
    texts = [str(label).strip()[:100] for label in labels]
    if len(levels) <= SOME_LEVELS and any(text[:1] in "<>" or text[-1:] == "+" for text in texts):
        return  # classes with an open end, such as 0, 1, 2 and 3+
    keep = f"If they are categories, write C({name if name.isidentifier() else f'`{name}`'})."
    if _mostly(map(_DATE.fullmatch, texts)):
        problem = f"dates as text, such as {unusual(source.dropna().tolist())!r}"
        advice = "Convert it with pandas.to_datetime."
    elif _mostly(map(_NUMBER.fullmatch, texts)):
        problem, advice = f"numbers as text, such as {telling_value(source)!r}", NUMBER_ADVICE
    else:
        if not declared and len(levels) > SOME_LEVELS and _are_figures(texts):
            yield (
                f"{name!r} is text with {len(levels):,} distinct values that are largely digits, "
                f"such as {next(filter(_is_largely_digits, texts))!r}. They are taken as "
                f"categories in no order; if they are dates, times or amounts, convert them. "
                f"{keep}"
            )
        elif not declared and len(levels) > MANY_LEVELS:
            count = f"{len(levels):,} distinct values"
            yield f"{name!r} is text with {count}, such as {levels[0]!r}. {keep}"
        return
    message = f"{name!r} holds {problem}, which make {len(levels):,} categories. {advice} {keep}"
    if len(levels) > FEW_LEVELS and not declared:
        raise DataError(message)
    yield message


def _are_figures(texts: Sequence[str]) -> bool:
    """Whether the labels are mostly digits, yet not serial numbers such as S01 or F01 and M01."""
    serials = [re.fullmatch(r"([^\W\d]\D*)\d+", text) for text in texts]
    stems = {serial[1] for serial in serials if serial}
    is_serial = _mostly(serials) and len(stems) <= _MOST_STEMS
    return not is_serial and _mostly(map(_is_largely_digits, texts))


def _is_largely_digits(text: str) -> bool:
    """It starts with a number, as an amount with its unit does, or has a digit to two letters."""
    digits = sum(map(str.isdigit, text))
    return text[:1].isdigit() or 0 < sum(map(str.isalpha, text)) <= 2 * digits or digits > 3


def _mostly(tests: Iterable[object]) -> bool:
    passed = list(map(bool, tests))
    return 2 * sum(passed) > len(passed)


def weight_caution(weights: Floats) -> str | None:
    """Of weights on a binary or count response, which look like those of a survey."""
    mean, is_whole = weights.mean(), bool((weights == weights.round()).all())
    if mean < LARGE_FREQUENCY if is_whole else abs(np.log(mean)) < np.log(WEIGHT_SLACK):
        return None
    return (
        f"The weights count as repeats of their rows, so these {len(weights):,} rows are taken for "
        f"{weights.sum():,.{int(mean < 1)}f} in every standard error, test and split. If they "
        "are sampling weights, divide them by their mean; errors are then approximate."
    )


def offset_caution(names: str, y: Floats, offset: Floats, weights: Floats) -> str | None:
    """Of an offset that counts follow much better once its logarithm is taken."""
    if offset.min() <= 0 or re.search(r"(?i)log|(?<![a-z])ln", names):
        return None

    def deviance(logs: Floats) -> float:
        mean = np.exp(logs - logs.max()).clip(1e-300)
        return 2 * weights @ special.kl_div(y, mean * (weights @ y) / (weights @ mean))

    as_given, logged = deviance(offset), deviance(np.log(offset))
    if as_given - logged < CLEAR_GAIN * 2 * max(logged / weights.sum(), 1):
        return None
    return (
        f"The counts follow the logarithm of offset({names}) much better than that offset itself. "
        f"If it is an exposure, write offset(log({names}))."
    )


def wild_values(values: Floats) -> Bools:
    """The few values, if any, that lie several times further from the rest than those spread."""
    most = int(WILD_SHARE * len(values))
    low, high = np.partition(values, [most, -most - 1])[[most, -most - 1]]
    beyond = np.maximum(low - values, values - high)
    # Take in the other values, nearest first, until the next is out of reach.
    outer = values[beyond > 0][np.argsort(beyond[beyond > 0])]
    lows, highs = (
        np.minimum.accumulate(np.r_[low, outer]),
        np.maximum.accumulate(np.r_[high, outer]),
    )
    gaps = np.maximum(lows[:-1] - outer, outer - highs[:-1])
    ranges = (highs - lows)[:-1]
    for place in np.flatnonzero(gaps > ranges):
        # A number made of nines needs less of a gap to be taken for a code.
        if gaps[place] <= WILD_GAP * ranges[place] and not _NINES.fullmatch(f"{outer[place]:g}"):
            continue
        wild = (values < lows[place]) | (values > highs[place])
        # Beside one or two values, as among counts that are mostly zero, any other is far.
        if wild.sum() <= most and len(np.unique(values[~wild])) > 2:
            return wild
    return np.zeros(len(values), dtype=bool)


def is_wild_count(y: Floats, offset: Floats) -> bool:
    """Counts are skewed by nature, so one must be a code, or wild even as the root of its rate."""
    is_code = bool(_NINES.fullmatch(f"{y.max():.0f}"))
    return is_code or bool(wild_values(np.sqrt(y * np.exp(offset.min() - offset))).any())


def wild_value_caution(
    name: str, values: Floats, wild: Bools, where: str, groups: Sequence[str]
) -> str:
    """`groups` describes the groups of the first wild row."""
    of = f" ({', '.join(groups)})" if groups else ""
    return (
        f"{name!r} has values far from all others {where}{of}, such as {values[wild][0]:.10g} "
        f"where the rest lie between {values[~wild].min():.4g} and {values[~wild].max():.4g}. They "
        "dominate the fit. If they are codes for missing values, totals or slips, remove them; if "
        "they are real, consider a logarithm."
    )
