"""Mutated formulas give a sound design or one of our own errors."""

import contextlib
import re
import warnings

import numpy as np
import pandas as pd
from formula_cases import assert_same_design, sample_frame, through_json
from hypothesis import given, settings
from hypothesis import strategies as st

from mixedtrees.errors import DataWarning, MixedTreesError
from mixedtrees.formula import build_design, update_formula

DATA = sample_frame().assign(
    gap=lambda data: data.x.where(data.g > 0),
    rank=lambda data: pd.Categorical(data.f.where(data.g > 1), ["c", "b", "a"], ordered=True),
    wait=lambda data: data.day - data.day[0],
    empty=np.nan,
    one=1,
)
SEEDS = [
    "y ~ tree(x + log(z) + C(k) + rank) + f * h + (1 + x | g)",
    "log(z) ~ 0 + bs(x, df=4):h + offset(2 * k) + (f || g/h)",
    "y ~ tree(. - day) + gp(x + z | g:h, kernel='matern32') + ar1(day | g)",
    "y ~ (x + flag + gap)^2 - x:gap + C(f, Sum) + poly(z, 2) + I(center(k) ** 2)",
    "y ~ tree(I(gap > 0) + center(gap) + I(day - wait) + C(gap > 1)) + (wait | C(g))",
    "y ~ relevel(factor(k > 99), 2) + ns(z, 2) + cut(x, 3) + I(!flag & g %in% c(1:3)) + (1 | h)",
    "y ~ tree(ifelse(x > mean(x), f, NA) + ordered(h)) + dummy(f) + pmax(z, 2) + ar1(0 + g | h)",
]
NAMES = [*DATA.columns, "0", "1", "2", "`x`", "'a'", "None", "True"]
FUNCTIONS = ["tree", "gp", "ar1", "offset", "C", "I", "Q", "bs", "cr", "poly", "log", "scale"]
WORDS = [*NAMES, *FUNCTIONS, *"~+-*/:|(),.=`'[]{}#\\\n\0é>", "||", "%in%", "df", "levels", ""]


def mutate(seed, edits):
    """Apply (place, word, whether to insert) edits to the words of a formula."""
    words = re.findall(r"\w+\(?|'\w+'|\*\*|\|\||\S", seed)
    for place, word, insert in edits:
        place %= len(words)
        words[place : place + (not insert)] = [word + "(" * (word in FUNCTIONS)]
    return " ".join(words)


def check(formula):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        with contextlib.suppress(MixedTreesError):
            update_formula(SEEDS[0], formula)
        try:
            design, encoder = build_design(formula, DATA)
        except MixedTreesError:
            return
        assert np.isfinite(design.linear).all()
        restored = through_json(encoder, trusted=True)
        rows = np.array([0, len(design.rows) - 1])
        again = restored.encode(DATA.iloc[design.rows[rows]], response=True)
        assert_same_design(again, design.take(rows))


EDITS = st.tuples(
    st.integers(0, 60), st.sampled_from(NAMES) | st.sampled_from(WORDS), st.booleans()
)


@settings(max_examples=250, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(SEEDS), st.lists(EDITS, max_size=3))
def test_mutated_formulas(seed, edits):
    check(mutate(seed, edits))


def test_an_expression_that_is_undefined_in_every_row():
    check("y ~ tree(I(center(flag) % np.isnan(k)))")
