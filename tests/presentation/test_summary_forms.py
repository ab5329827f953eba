"""The summary as text, HTML and LaTeX."""

import re
from html.parser import HTMLParser

import presentation_cases as cases
import pytest

import mixedtrees as mt
from mixedtrees.report.document import display_width, wrap

FITS = {
    "plain": cases.plain,
    "wide": cases.wide,
    "hostile": cases.hostile,
    "kinds": lambda: cases.kinds()[0],
    "huge": lambda: cases.in_units(1e12),
    "tiny": lambda: cases.in_units(1e-12),
    "single_leaf": cases.single_leaf,
    "ungrouped": cases.ungrouped,
    "serial": cases.serial,
}


def section(result, title):
    return result.summary().as_text().split(f"\n\n{title}\n")[1].split("\n\n")[0].splitlines()[1:]


def notes(result):
    return " ".join(" ".join(section(result, "Notes")).split())


@pytest.mark.parametrize("name", FITS)
def test_text_is_under_100_columns(name):
    text = FITS[name]().summary().as_text()
    assert max(map(display_width, text.splitlines())) < 100
    assert not re.search(r"\bnan\b", text)


@pytest.mark.parametrize("name", ["wide", "hostile", "kinds", "huge", "tiny"])
def test_outline_has_each_leaf_whole_and_in_one_column(name):
    result = FITS[name]()
    found = [re.search(r"\.\. leaf (\d+) +(\S+)$", line) for line in section(result, "Tree")]
    found = [match for match in found if match]
    assert [int(match[1]) for match in found] == list(result.leaves.index)
    assert len({display_width(match.string) for match in found}) == 1
    errors = ([float(match[2]) for match in found] - result.leaves.estimate).abs()
    assert (errors < 0.02 * result.leaves.se).all()


def test_long_rules_get_their_own_table_and_lose_nothing():
    result = cases.wide()
    assert len(section(result, "Leaves")) == 1 + 32
    printed = "".join("".join(section(result, "Rules")).split())
    assert all("".join(rule.split()) in printed for rule in result.leaves.rule)
    assert "Rule" in section(cases.plain(), "Leaves")[0]


def test_wrapping_keeps_conditions_and_labels_whole():
    rule = "20 < age <= 31 and job in {rock and roll, farm work} and (pay > 5 or missing)"
    assert wrap(rule, 30) == [
        "20 < age <= 31",
        "and job in {rock and roll,",
        "farm work}",
        "and (pay > 5 or missing)",
    ]
    assert wrap("first_second_third", 14) == ["first_second_", "third"]
    assert wrap("東京" * 3, 5) == ["東京"] * 3


def test_notes_say_what_was_dropped_and_what_intervals_ignore():
    assert "3 rows were dropped" in notes(cases.kinds()[0])
    assert "ignore the search" in notes(cases.plain())
    assert "ignore the search" not in notes(cases.plain(honest=True, random_state=0))
    assert "single leaf" in notes(cases.single_leaf())


def test_a_boundary_fit_is_noted():
    data, _ = cases.grouped()
    data["y"] -= data.groupby("g").y.transform("mean")
    assert "Boundary (singular) fit" in notes(mt.lmer("y ~ 1 + (1 | g)", data).fit())


def test_hostile_labels_stay_text_in_html():
    tags, texts = set(), []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.add(tag)
    parser.handle_data = texts.append
    parser.feed(cases.hostile().summary().as_html())
    assert not tags & {"b", "i"}
    assert all(label.replace("\n", " ") in "".join(texts) for label in cases.HOSTILE)


def test_hostile_labels_stay_text_in_latex():
    latex = cases.hostile().summary().as_latex()
    assert r"50\% \& \#1" in latex
    assert r"\textbackslash{}foo\{" in latex
    bare = re.sub(r"\\[%&#$_{}]|\$(\\leq|\\geq|\\sim|[<>-])\$", "", latex)
    assert not set(bare) & set("%#$_^<>")
    assert bare.count("{") == bare.count("}")


def test_a_long_latex_table_is_set_in_pieces():
    rules = cases.wide().summary().as_latex().split(r"\textbf{Rules}")[1].split(r"\textbf")[0]
    assert rules.count(r"\begin{tabular}") >= 3


def test_bootstrap_prints_under_100_columns():
    text = repr(cases.wide().bootstrap(2, random_state=0, n_jobs=1))
    assert max(map(display_width, text.splitlines())) < 100
    assert "age <= 25.5" in text
