"""The search for a sum of trees, against one that writes out every candidate's design."""

import numpy as np
import pytest
from dense_twin import Losses, cuts_of, gls_matrix, same_partition
from simulated import SCENARIOS, SPLIT_VARIABLES, scenario_twin
from sum_cases import TREE, additive

import mixedtrees as mt
from mixedtrees.covariance.columns import Columns
from mixedtrees.models import retco
from mixedtrees.trees import search

FEWEST = 5


def spanning(*columns):
    """As many of the columns as are independent."""
    kept = np.zeros((len(columns[0]), 0))
    for column in np.column_stack(columns).T:
        wider = np.column_stack([kept, column])
        kept = wider if np.linalg.matrix_rank(wider, 1e-8) > kept.shape[1] else kept
    return kept


def is_clear(values, left, cuts):
    """Whether the cut falls on each of the other trees' cuts, or a whole leaf away from it."""
    missing = np.isnan(values)
    missing_first = missing.any() and left[missing].all()
    gaps = [abs(left.sum() - np.sum((values <= cut) | (missing & missing_first))) for cut in cuts]
    return not any(0 < gap < FEWEST for gap in gaps)


def literal_sum(model, terms, n_trees, n_splits, criterion="aic", target="new"):
    """The (tree, variable) of each split, and each tree's leaves.

    A term is its variables and, for an effect tree beside a baseline, the name of its slope.
    """
    data, steps = model.data, []
    slopes = [data[slope].to_numpy() for _, slope in terms if slope]
    design = spanning(np.ones(model.n), *slopes, model.linear)
    trees = [(term, np.zeros(model.n, dtype=int)) for term in terms]
    while len(steps) < n_splits:
        variances = model.maximise(design)[1]
        losses, best = Losses(model, variances, target), None
        residual = model.y - design @ gls_matrix(design, losses.precision) @ model.y
        places = [
            (number, term, np.flatnonzero(leaf == node))
            for number, (term, leaf) in enumerate(trees)
            for node in np.unique(leaf[leaf > 0])
        ]
        for first, term in enumerate(terms):
            count = sum(own is term and leaf.any() for own, leaf in trees)
            if count < n_trees:
                places.append((len(trees) if count else first, term, np.arange(model.n)))
        for number, term, rows in places:
            for name in term[0]:
                values, found = data[name].to_numpy()[rows], []
                taken = [cut for own, v, cut in steps if v == name and own != number]
                dual = (losses.precision @ residual)[rows]
                for cut, left in cuts_of(values, dual, model.weights[rows]):
                    is_small = min(left.sum(), (~left).sum()) < FEWEST
                    if is_small or not (np.isnan(cut) or is_clear(values, left, taken)):
                        continue
                    side = np.isin(np.arange(model.n), rows[left])
                    before = spanning(design, side) if term[1] else design
                    after = spanning(before, side * data[term[1]] if term[1] else side)
                    if after.shape[1] > before.shape[1]:
                        now, then = losses(criterion, before), losses(criterion, after)
                        level = losses(criterion, design) - now
                        level = level * model.n + 2 * (before.shape[1] - design.shape[1])
                        found.append((then - now, level, cut, side, after))
                if not found:
                    continue
                changes, levels = np.array([own[:2] for own in found]).T
                ratios = np.exp(levels / 2)
                merits = 2 * np.log1p(ratios / ratios.mean()) - model.n * changes
                change, _, *cut = found[np.argmax(merits > merits.max() - 1e-9)]
                if change < (best[0] if best else 0) - 1e-10:
                    best = change, number, term, rows, name, *cut
        if best is None:
            break
        _, number, term, rows, name, cut, side, design = best
        trees += [(term, np.zeros(model.n, dtype=int))] * (number == len(trees))
        leaf = trees[number][1]
        leaf[rows] = leaf.max() + 2 - side[rows]
        steps.append((number, name, cut))
    return [step[:2] for step in steps], [leaf for _, leaf in trees]


def assert_same_sum(name, terms, n_trees, n_splits, **options):
    scenario, twin = SCENARIOS[name], scenario_twin(name)
    steps, trees = literal_sum(twin, terms, n_trees, n_splits, **options)
    written = [f"{slope} * " * bool(slope) + f"tree({' + '.join(own)})" for own, slope in terms]
    formula = scenario.formula(["x1"]).replace("tree(x1)", " + ".join(written))
    options |= {"weights": scenario.weights, "prune": None, "min_samples_leaf": FEWEST}
    result = mt.retco(formula, twin.data, n_trees=n_trees, max_leaves=n_splits + 1, **options).fit()
    assert list(zip(result.path["tree"], result.path["variable"], strict=True)) == steps
    assert all(map(same_partition, result.apply().T.to_numpy(), trees))
    return steps


def test_sums_are_those_of_the_literal_search():
    names = "none", "weights, linear, offset", "slopes", "nested", "crossed", "ar1"
    paths = [assert_same_sum(name, [(SPLIT_VARIABLES, None)], 3, 6) for name in names]
    assert {tree for steps in paths for tree, _ in steps} >= {0, 1}


@pytest.mark.parametrize(
    ("criterion", "target"), [("aic", "same"), ("cp", "new"), ("cp", "same"), ("cvc", "new")]
)
def test_each_term_has_its_tree_under_any_criterion(criterion, target):
    terms = [(("x1",), None), (("x2", "x3"), None)]
    assert_same_sum("intercept", terms, 1, 3, criterion=criterion, target=target)


@pytest.mark.parametrize("name", ["intercept", "weights alone", "crossed"])
def test_an_effect_tree_is_judged_by_its_slopes_alone(name):
    steps = assert_same_sum(name, [(("x1", "x2"), None), (SPLIT_VARIABLES, "t")], 1, 6)
    assert {tree for tree, _ in steps} == {0, 1}


def grown(rest, **options):
    formula = f"treated ~ {TREE} + t * {TREE} + z + {rest}"
    return mt.retco(formula, additive(n=300), n_trees=4, prune=None, max_leaves=12, **options).fit()


def test_the_columns_of_a_sum_act_as_their_matrix():
    columns, rng = grown("(1 | g)")._statistics.outcome.fit.columns, np.random.default_rng(0)
    dense, codes, values = Columns.of(columns.matrix()), np.arange(300) % 7, rng.random((300, 2))
    for name, *arguments in [
        ("dot", rng.random(columns.width)),
        ("transpose_dot", values),
        ("gram", values[:, 0]),
        ("gram", values[:, 1]),
        ("by_group", codes, 7, values),
    ]:
        fast, slow = (getattr(own, name)(*arguments) for own in (columns, dense))
        np.testing.assert_allclose(fast, slow, atol=1e-9)
    assert np.linalg.matrix_rank(dense.dense) == columns.width


@pytest.mark.parametrize("rest", ["(1 + time | g)", "(1 | g) + (1 | item)", "ar1(time | g)"])
def test_the_running_scan_of_a_sum_gives_each_cut_its_gain(rest, monkeypatch):
    made, checked = search.running_scan, []

    def audited(evaluation, min_leaf):
        def scan(leaf, sequences):
            scores = made(evaluation, min_leaf)(leaf, sequences)
            for order, (_, gain, position, *_) in zip(sequences.order, scores, strict=True):
                if gain and len(checked) % 2 == len(leaf.rows) % 2:
                    rows = leaf.rows[order[: int(position) + 1]]
                    checked.append(gain / evaluation.fit.gain(rows, 1).value)
            return scores

        return scan

    monkeypatch.setattr(search, "running_scan", audited)
    grown(rest)
    assert len(checked) > 10
    np.testing.assert_allclose(checked, 1, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"target": "same"}, {"weights": "w"}])
def test_triage_finds_as_good_a_sum_as_the_full_search(options, monkeypatch):
    data = additive(n=1500).eval("y = y + 0.4 * c").eval("w = exp(z / 2)")
    model = mt.retco(f"y ~ {TREE} + (1 | g)", data, n_trees="auto", max_leaves=7, **options)
    fast = model.fit()
    monkeypatch.setattr(retco, "EXACT_ROWS_IN_SUM", 1500)
    slow = model.fit()
    assert ["promising" in str(own.summary(full=True)) for own in (fast, slow)] == [True, False]
    # It may take another of two near-equal cuts, but loses less than a split of noise would gain.
    assert fast.path["kept"].sum() == slow.path["kept"].sum()
    assert 2 * (slow.llf - fast.llf) < 6
