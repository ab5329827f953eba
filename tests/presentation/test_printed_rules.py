"""A printed rule, read back, selects exactly its leaf's rows."""

import operator
import re

import numpy as np
import pandas as pd
import presentation_cases as cases
import pytest

import mixedtrees as mt

COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def holds(condition, data):
    if match := re.fullmatch(r"\(?((?:\S+ <=? )?(\w+) .*) or missing\)?", condition):
        return holds(match[1], data) | data[match[2]].isna()
    if match := re.fullmatch(r"(\w+) is (not )?missing", condition):
        return data[match[1]].isna() != bool(match[2])
    if match := re.fullmatch(r"(\w+) (?:= |in \{)(.*?)\}?", condition):
        return data[match[1]].astype(str).isin(match[2].split(", "))
    if match := re.fullmatch(r"(\S+) <(=?) (\w+) <= (\S+)", condition):
        low, equal, name, high = match.groups()
        return holds(f"{name} >{equal} {low}", data) & holds(f"{name} <= {high}", data)
    name, sign, value = condition.split(" ")
    read = {"f": float, "M": pd.Timestamp}.get(data[name].dtype.kind, str)
    return COMPARISONS[sign](data[name], read(value))


def assert_rules_reproduce_apply(result, data):
    leaves = result.apply(data)
    for leaf, rule in result.leaves.rule.items():
        selected = np.all([holds(part, data) for part in rule.split(" and ")], axis=0)
        np.testing.assert_array_equal(selected, leaves == leaf, err_msg=rule)


def test_rules_on_dates_levels_and_missing_values():
    result, data = cases.kinds()
    assert result.leaves.rule.str.contains("or missing").any()
    assert_rules_reproduce_apply(result, data.dropna(subset="y"))


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e12, 0), (1e-12, 0), (1e-3, 1e9)])
def test_cuts_merge_into_ranges_in_any_unit(unit, origin):
    data, _ = cases.grouped()
    data = data.assign(y=data.y + 3 * data.x, x=origin + unit * data.x)
    result = mt.retco("y ~ tree(x)", data, max_leaves=6).fit()
    assert result.leaves.rule[1:-1].str.fullmatch(r"\S+ < x <= \S+").all()
    assert_rules_reproduce_apply(result, data)
