"""Small fits with awkward names, labels and shapes, each made once."""

from functools import cache

import numpy as np
import pandas as pd

import mixedtrees as mt

HOSTILE = ["<b>bold</b>", "_a_b", "50% & #1", r"$x^$ \foo{", "two\nlines}", r"~[\$1$]"]
LONG = "household_disposable_income_after_housing_costs_in_the_previous_tax_year"


def grouped(n_groups=30, size=8, seed=0):
    rng = np.random.default_rng(seed)
    n = n_groups * size
    g = np.repeat(np.arange(n_groups), size)
    data = pd.DataFrame({"g": g, "x": rng.uniform(0, 10, n), "t": rng.normal(size=n)})
    return data.assign(y=2 * (data.x > 5) + rng.normal(size=n_groups)[g] + rng.normal(size=n)), rng


@cache
def plain(**options):
    data, _ = grouped()
    return mt.retco("y ~ tree(x + t) + t + (1 + t | g)", data).fit().update(**options)


@cache
def wide():
    """32 leaves, with a long name and long lists of labels."""
    data, rng = grouped(40, 20)
    trades = [f"Manufacture of {what} products" for what in ("wood", "food", "metal", "paper")]
    a, b, c, d, e = rng.integers(2, size=(5, len(data)))
    data["sector"] = np.array(trades)[2 * a + rng.integers(2, size=len(data))]
    data = data.assign(**{LONG: 1000 * b, "age": 20 + 11 * c, "member": d == 1, "dose": e})
    data["y"] += 80 * a + 40 * b + 20 * c + 10 * d + 5 * e - 60
    formula = f"y ~ tree(sector + {LONG} + age + member + dose) + (1 | g)"
    return mt.retco(formula, data, prune=None).fit()


@cache
def hostile():
    data, rng = grouped(6, 40)
    codes = rng.integers(len(HOSTILE), size=len(data))
    data = data.assign(
        y=data.y + 3 * codes, g=np.array(HOSTILE)[data.g], k=np.array(HOSTILE)[codes]
    )
    data = data.rename(columns={"y": "$y^$", "g": "<i>$g_$", "k": "_$k^$%", "x": "$x_$"})
    return mt.retco("`$y^$` ~ tree(`_$k^$%` + `$x_$`) + (1 | `<i>$g_$`)", data).fit()


@cache
def kinds():
    """Dates, an ordered categorical, wide characters and missing values."""
    data, rng = grouped(30, 12)
    grade, day, city = (rng.integers(top, size=len(data)) for top in (4, 700, 3))
    data["grade"] = pd.Categorical.from_codes(grade, ["low", "mid", "high", "top"], ordered=True)
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D")
    data["city"] = np.array(["東京", "北京市", "서울"])[city]
    data["y"] += 5 * (grade > 1) + 4 * (day > 300) + 3 * (city == 0)
    data.loc[::7, "x"] = data.loc[:2, "y"] = np.nan
    return mt.retco("y ~ tree(grade + day + city + x) + (1 | g)", data, max_leaves=10).fit(), data


@cache
def in_units(unit):
    data, _ = grouped()
    data = data.assign(y=data.y * unit, x=data.x * unit)
    return mt.retco("y ~ tree(x) + t + (1 | g)", data).fit()


@cache
def single_leaf():
    return mt.retco("y ~ tree(t) + (1 | g)", grouped()[0]).fit()


@cache
def ungrouped():
    return mt.retco("y ~ tree(x)", grouped()[0]).fit()


@cache
def serial():
    return mt.retco("y ~ tree(x) + ar1(t | g)", grouped()[0], max_leaves=2).fit()
