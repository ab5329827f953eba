"""What a summary says: the fit laid out as a document, and the notes that a reader needs."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mixedtrees.checks.identifiability import term_label
from mixedtrees.covariance.kernels import KernelEffect
from mixedtrees.fitted import KINDS, Record, Statistics
from mixedtrees.formula.labels import as_text
from mixedtrees.report.document import (
    Branch,
    Document,
    Outline,
    Table,
    p_value,
    significant,
    to_precision,
    without_middle,
)
from mixedtrees.results.importance import gain_importances
from mixedtrees.results.inference import (
    Coefficients,
    covariance_tables,
    labelled_components,
    variance_table,
)
from mixedtrees.results.prediction import describe_target
from mixedtrees.results.rules import branch_text, leaf_rules, splits_of

CRITERION_NAMES = {"aic": "AIC", "cp": "Cp", "cvc": "CVc", "sse": "SSE", "cv": "CV"}
_PRUNING = {
    "search": "pruned by significance, allowing for the search",
    "cv": "pruned by cross-validation",
    "predict": "pruned for prediction",
    None: "not pruned",
}
_RATIOS = {"logit": "Odds ratio", "cloglog": "Hazard ratio", "log": "Rate ratio"}
LEVELS_SHOWN = 8
_VARIABLES_SHOWN = 10
# What the effects may take of a line of the outline, and one name of that.
_EFFECT_CHARACTERS, _TERM_CHARACTERS = 40, 20
# Longer rules get a table of their own, where they have the whole width.
_LONGEST_RULE_BESIDE_FIGURES = 72

ESTIMATED_TRACES = "The criterion's traces are Monte Carlo estimates, since the blocks are large."


def summarise(coefficients: Coefficients, alpha: float, figures: dict[str, float]) -> Document:
    """`figures` has aic, bic, icc and the two R²."""
    record, table = coefficients.record, _table(coefficients, alpha)
    predictor, own = record.predictor, coefficients.n_in_leaves
    second = _table(coefficients.forecast, alpha) if record.forecast else None
    if second is not None:
        means, terms = coefficients.forecast.leaf_means(alpha), second[predictor.n_leaves :]
        second = pd.concat([means, terms]) if len(terms) else means
    n_leaves = 0 if predictor.ensemble else predictor.n_leaves
    interval = f"{100 * (1 - alpha):g}% lower", "upper"
    sections: list[Table | Outline] = []
    leaves = coefficients.leaf_means(alpha)
    if n_leaves > 1:
        sections.append(_outline(record, leaves, second, coefficients.leaf_effects(alpha)))
    if n_leaves:
        sections += _leaves(record, leaves, interval)
    if predictor.ensemble:
        sections += _importances(record)
    if predictor.n_slopes:
        effects = table.iloc[n_leaves:own]
        sections += _with_ratios(record, "Effects", effects, interval, " in the leaves")
        if n_leaves > 1 and not record.searched:
            sections.append(_effect_tests(coefficients.effect_tests(), record.is_asymptotic))
    if len(table) > own:
        title = "Linear terms" if predictor.tree else "Fixed effects"
        sections += _with_ratios(record, title, table.iloc[own:], interval)
    if second is not None:
        # Beside an ensemble the intercept means nothing by itself.
        shown = second.iloc[1:] if predictor.ensemble else second
        sections += [_forecast(record, shown, interval)] if len(shown) else []
    if record.encoder.terms or not record.family:
        sections.append(_variances(record))
    facts = (*_data_facts(record), *_model_facts(record), *_fit_facts(record, figures))
    notes = summary_notes(record, coefficients.statistics)
    return Document(record.title, facts, tuple(sections), notes)


def _table(coefficients: Coefficients, alpha: float) -> pd.DataFrame:
    """All the coefficients, with the leaves' effects named in words."""
    table, predictor = coefficients.table(alpha), coefficients.record.predictor
    terms, count = (
        coefficients.record.encoder.linear_names[: predictor.n_slopes],
        predictor.n_leaves,
    )
    names = table.index.tolist()
    effects = [f"{term} in leaf {leaf}" for term in terms for leaf in range(count)]
    names[count : count + len(effects)] = effects
    return table.set_axis(names)


def _data_facts(record: Record) -> Iterator[tuple[str, str]]:
    encoder = record.encoder
    yield "Formula", " ".join(encoder.formula.split())
    if family := record.family:
        size = f", theta {significant(family.size)}" if family.has_size else ""
        of = f"; {response_label(record)}" if encoder.form == "binary" else ""
        yield "Family", f"{family.name.replace('_', ' ')}, {family.link} link{size}{of}"
    dropped = f" ({encoder.n_dropped:,} dropped)" if encoder.n_dropped else ""
    weighted = f", weighted by {encoder.weights_name or 'an array'}" if encoder.weighted else ""
    yield "Rows", f"{record.n_rows:,}{dropped}{weighted}"
    if groups := {info.factor: len(info.levels) for info in encoder.terms if info.factor}:
        yield "Groups", ", ".join(f"{count:,} of {name}" for name, count in groups.items())


def _model_facts(record: Record) -> Iterator[tuple[str, str]]:
    options, trees = record.options, record.predictor.trees
    if record.predictor.ensemble:
        leaves = np.mean([tree.n_leaves for tree in trees]) if trees else 0
        yield "Trees", f"{len(trees):,}, with {leaves:,.1f} leaves on average"
    elif trees:
        pruning = f", {_PRUNING[options['prune']]}" if record.kind == "retco" else ""
        yield (
            "Tree",
            f"{trees[0].n_leaves} {'leaves' if trees[0].n_leaves > 1 else 'leaf'}{pruning}",
        )
    if options.get("criterion"):
        target = describe_target(record.encoder, options["target"])
        yield "Criterion", f"{CRITERION_NAMES[options['criterion']]}, for {target}"
    if (error := record.details.get("held_out_error")) is not None:
        label = KINDS[record.kind].held_out
        yield (
            label,
            f"{'mean deviance' if record.family else 'MSE'} {significant(error)}, for "
            f"{record.details['held_out_target']}",
        )
    if "seed" in record.details:
        yield "Random state", str(record.details["seed"])


def _fit_facts(record: Record, figures: dict[str, float]) -> Iterator[tuple[str, str]]:
    method = "REML" if record.reml else "ML"
    if record.family and record.encoder.terms:
        nodes = record.n_quad
        method += " (Laplace)" if nodes == 1 else f" ({nodes}-point adaptive quadrature)"
    if record.options.get("variance") == "moments":
        method = f"closed-form variances, {method}"
    criteria = f", AIC {figures['aic']:.1f}, BIC {figures['bic']:.1f}"
    yield (
        "Fit",
        f"{method} log-likelihood {record.llf:.2f}{'' if record.predictor.ensemble else criteria}",
    )
    explained = f"{figures['marginal']:.3f}"
    if record.encoder.terms:
        explained += (
            f" marginal, {figures['conditional']:.3f} conditional; ICC {figures['icc']:.3f}"
        )
    yield "R-squared", explained + ", on the latent scale" * bool(record.family)


def _outline(
    record: Record, table: pd.DataFrame, second: pd.DataFrame | None, effects: pd.DataFrame
) -> Outline:
    tree, features = record.predictor.tree, record.encoder.features
    assert tree is not None
    splits = splits_of(tree, features)
    estimates = to_precision(table["estimate"], table["se"].median())
    if record.predictor.n_slopes:
        estimates = _with_effects(record, estimates, effects)
    elif second is not None:
        others = to_precision(second["estimate"].iloc[: len(table)], table["se"].median())
        label, width = forecast_label(record).lower(), max(map(len, others))
        pairs = zip(estimates, others, strict=True)
        estimates = [f"{one}  {label}: {other:>{width}}" for one, other in pairs]
    branches = [Branch((), "all rows")]
    for node, way in tree.walk():
        if way:
            number = tree.nodes["child"][node]
            text = branch_text(splits[way[-1][0]], way[-1][1], features, LEVELS_SHOWN)
            leaf = (f"leaf {number}", estimates[number]) if tree.is_leaf(node) else None
            branches.append(Branch(tuple(not left for _, left in way), text, leaf))
    return Outline("Tree", tuple(branches))


def _with_effects(record: Record, means: list[str], effects: pd.DataFrame) -> list[str]:
    """Each leaf's mean, and as many of its effects as leave room for the rules."""
    added = [""] * len(means)
    for term in record.encoder.linear_names[: record.predictor.n_slopes]:
        own, name = effects.xs(term, level="term"), without_middle(term, _TERM_CHARACTERS)
        slopes = to_precision(own["estimate"], own["se"].median())
        width, pairs = max(map(len, slopes)), zip(added, slopes, strict=True)
        longer = [f"{before}  {name}: {slope:>{width}}" for before, slope in pairs]
        if added[0] and len(longer[0]) > _EFFECT_CHARACTERS:
            added = [f"{text}  ..." for text in added]
            break
        added = longer
    return [mean + text for mean, text in zip(means, added, strict=True)]


def ratio_name(record: Record) -> str | None:
    """What the exponential of a coefficient is, if anything."""
    return _RATIOS.get(record.family.link) if record.family else None


def leaf_heading(record: Record) -> str:
    if not record.family:
        return "Mean"
    return (
        "Probability" if record.family.is_binomial else "Rate" if record.encoder.offsets else "Mean"
    )


def response_label(record: Record) -> str:
    """What the predictions are of."""
    response, name = record.encoder.response, record.encoder.response_name
    if not (record.family and record.family.is_binomial):
        return name
    if record.encoder.form != "binary":
        return "probability of success"
    success = 1 if response.levels is None else as_text(response.levels[1])
    return f"probability that {name} is {success}"


def baseline_notes(record: Record) -> Iterator[str]:
    """Where a leaf's figure holds."""
    encoder = record.encoder
    typical = bool(encoder.terms and record.family)
    where = [
        *["for a typical group, whose random effects are zero"] * typical,
        *["at the average of the linear terms"] * bool(encoder.linear_names),
        *["where the offset is zero"] * bool(encoder.offsets),
    ]
    if where:
        yield f"A leaf's {leaf_heading(record).lower()} is that {', '.join(where)}."


def _leaves(record: Record, table: pd.DataFrame, interval: tuple[str, str]) -> list[Table]:
    assert record.predictor.tree is not None
    factors = list(dict.fromkeys(info.factor for info in record.encoder.terms if info.factor))
    grouped = bool(factors)
    numbers = [str(number) for number in range(len(table))]
    rules = leaf_rules(record.predictor.tree, record.encoder.features, LEVELS_SHOWN)
    figures = [
        *([f"{count:,}" for count in counts] for counts in record.leaf_counts.T[: 1 + grouped]),
        *(
            to_precision(table[name], table["se"].median())
            for name in ("estimate", "se", "ci_lower", "ci_upper")
        ),
    ]
    header = (
        "Rows",
        *[f"Groups of {factors[0]}" if factors[1:] else "Groups"] * grouped,
        leaf_heading(record),
        "SE",
        *interval,
    )
    right = "r" * len(header)
    if max(map(len, rules)) <= _LONGEST_RULE_BESIDE_FIGURES:
        rows = tuple(zip(numbers, rules, *figures, strict=True))
        return [Table("Leaves", ("Leaf", "Rule", *header), rows, f"rl{right}")]
    return [
        Table("Leaves", ("Leaf", *header), tuple(zip(numbers, *figures, strict=True)), f"r{right}"),
        Table("Rules", ("Leaf", "Rule"), tuple(zip(numbers, rules, strict=True)), "rl"),
    ]


def _forecast(record: Record, table: pd.DataFrame, interval: tuple[str, str]) -> Table:
    n_leaves = 0 if record.predictor.ensemble else record.predictor.n_leaves
    rows = []
    for place, (name, row) in enumerate(table.iterrows()):
        is_leaf = place < n_leaves
        precision = table["se"].iloc[:n_leaves].median() if is_leaf else row["se"]
        values = to_precision(row[["estimate", "se", "ci_lower", "ci_upper"]], precision)
        rows.append((f"leaf {place}" if is_leaf else str(name), *values))
    header = ("Term", "Estimate", "SE", *interval)
    return Table(f"{forecast_label(record)} values", header, tuple(rows), "lrrrr")


def _with_ratios(
    record: Record, title: str, table: pd.DataFrame, interval: tuple[str, str], where: str = ""
) -> list[Table]:
    tables = [_coefficients(title + where, table, interval, record.is_asymptotic)]
    if name := ratio_name(record):
        tables.append(_ratios(name, where, table, interval))
    return [each for each in tables if each.rows]


def _effect_tests(tests: pd.DataFrame, by_z: bool) -> Table:
    rows: tuple[tuple[str, ...], ...] = tuple(
        (str(term), f"{f:.2f}", f"{above:.0f}", f"{below:.1f}", p_value(p))
        for term, (f, above, below, p) in tests.iterrows()
    )
    header: tuple[str, ...] = ("Term", "F", "df", "Denominator df", "p")
    if by_z:
        header = ("Term", "Chi-squared", "df", "p")
        rows = tuple(
            (str(term), f"{f * above:.2f}", f"{above:.0f}", p_value(p))
            for term, (f, above, _, p) in tests.iterrows()
        )
    return Table("Do the effects differ between leaves?", header, rows, "l".ljust(len(header), "r"))


def _ratios(name: str, where: str, table: pd.DataFrame, interval: tuple[str, str]) -> Table:
    ratios = np.exp(table[["estimate", "ci_lower", "ci_upper"]].clip(upper=700)).drop(
        "Intercept", errors="ignore"
    )
    rows = tuple((str(term), *map(significant, row)) for term, row in ratios.iterrows())
    return Table(f"{name}s{where}", ("Term", name, *interval), rows, "lrrr")


def _coefficients(title: str, table: pd.DataFrame, interval: tuple[str, str], by_z: bool) -> Table:
    rows = []
    for name, row in table.iterrows():
        values = to_precision(row[["estimate", "se", "ci_lower", "ci_upper"]], row["se"])
        t = f"{row['t']:.2f}" if abs(row["t"]) < 1e5 else f"{row['t']:.1e}"
        test = f"{row['df']:.1f}", t, p_value(row["pvalue"])
        rows.append((str(name), *values[:2], *test[by_z:], *values[2:]))
    header = ("Term", "Estimate", "SE", *(["z"] if by_z else ["df", "t"]), "p", *interval)
    return Table(title, header, tuple(rows), "l".ljust(len(header), "r"))


def _importances(record: Record) -> list[Table]:
    shares = gain_importances(record)
    top = shares[shares > 0].head(_VARIABLES_SHOWN)
    rows = tuple((str(name), f"{share:.1%}") for name, share in top.items())
    title = (
        f"Variables (top {len(top)} of {len(shares)})" if len(top) < len(shares) else "Variables"
    )
    return [Table(title, ("Variable", "Share of gain"), rows, "lr")] if rows else []


def _variances(record: Record) -> Table:
    table, covariances = variance_table(record), covariance_tables(record)
    together = {(i.name, name): i.effects for i in record.encoder.terms for name in i.effects}
    rows = []
    for row in table.to_dict("records"):
        group, term = row["group"], row["term"]
        remarks = [
            f"{name} {significant(row[name])}{_unit(record, group, name)}"
            for name in table.columns[4:]
            if not np.isnan(row[name])
        ]
        if group in covariances and (group, term) in together:
            matrix, effects = covariances[group], together[group, term]
            for other in effects[: effects.index(term)]:
                if spread := np.sqrt(matrix.loc[term, term] * matrix.loc[other, other]):
                    remarks.append(f"{matrix.loc[term, other] / spread:z.2f} with {other}")
        numbers = significant(row["variance"]), significant(row["sd"])
        rows.append((group, term, *numbers, ", ".join(remarks)))
    size = 4 + any(row[4] for row in rows)
    has_kernel = any(info.is_kernel for info in record.encoder.terms)
    last = "Other parameters" if has_kernel else "Correlation"
    header = ("Group", "Term", "Variance", "SD", last)[:size]
    return Table("Variance components", header, tuple(row[:size] for row in rows), "llrrl"[:size])


def _unit(record: Record, group: str, parameter: str) -> str:
    on_globe = any(info.name == group and info.great_circle for info in record.encoder.terms)
    return " km" if on_globe and parameter == "range" else ""


def summary_notes(record: Record, statistics: Statistics) -> tuple[str, ...]:
    return (
        *record.encoder.notes,
        *record.notes,
        *[ESTIMATED_TRACES] * record.details.get("traces_estimated", False),
        *forecast_notes(record),
        *_boundaries(record),
        *statistics.term_notes,
        *_inference(record),
    )


def is_singular(record: Record) -> bool:
    covariance = record.predictor.posterior.covariance
    if covariance.structure.swamps_noise(covariance.params):
        return True
    return any(part.effect.is_singular(own) for _, part, own in labelled_components(record))


def _boundaries(record: Record) -> Iterator[str]:
    if not record.converged:
        yield "The variance estimates did not converge; try simpler random terms."
    terms = list(labelled_components(record))
    # Where the noise has vanished, a variance is zero if it is tiny beside what swamps the noise.
    swamping = [
        part.effect.largest_sd(own) for _, part, own in terms if part.effect.swamps_noise(own)
    ]
    for info, part, params in terms:
        effect = part.effect
        vanished = effect.largest_sd(params) < 1e-3 * max(swamping, default=0.0)
        if vanished or effect.is_singular(params):
            some = not vanished and effect.relative_covariance(params).any()
            what = "a variance at zero or a correlation at -1 or 1" if some else "zero variance"
            yield (
                f"Boundary (singular) fit: {term_label(info, record.encoder.terms)} has {what}. "
                "The fit is valid, and a simpler term would do as well."
            )
        elif isinstance(effect, KernelEffect) and effect.range_is_unbounded(params):
            yield (
                f"The range of {info.text} is far beyond the extent of the data, so only its ratio "
                "to the variance is estimated. Differences between leaves and predictions near the "
                "data are sound; the overall level and its SE, the ICC, R-squared and simulations "
                "are not. A trend as a linear term, or fit(reml=False), usually cures this."
            )
        if effect.swamps_noise(params):
            yield f"Boundary fit: the residual variance is numerically zero beside {info.text}."


def forecast_label(record: Record) -> str:
    """What to call the second values of a record that has a forecast."""
    assert record.forecast is not None
    return "New group" if record.forecast.terms else "Shrunk"


def forecast_notes(record: Record) -> Iterator[str]:
    """Why there are two values; the first sentence can stand alone."""
    forecast, details = record.forecast, record.details
    if forecast and record.predictor.ensemble:
        share = details.get("tempered_share", 1)
        blend = f"a blend in which {share:.0%} comes from " * (share < 1)
        yield (
            f"Known groups get these trees and their BLUPs. New groups get {blend}further, "
            "tempered trees, which learn more from differences between groups."
        )
    elif forecast and details.get("tempered"):
        yield (
            "Each leaf has two values because groups differ in ways that comparisons within one "
            "do not show: the first is the mixed model's, to which a known group adds its own "
            "effect, and the new group value is the mean to expect of a group not yet seen."
        )
    elif forecast:
        whom = "a new group gets" if forecast.terms else "predict() uses"
        yield (
            f"Each leaf has two values: the first is the mixed model's, and {whom} the second, "
            "which is shrunk towards the neighbouring leaves because that predicts better."
        )
    if forecast and any(i.name in forecast.terms and not i.factor for i in record.encoder.terms):
        yield "A process without a bar has no new groups; for a new region, use random='new'."
    if forecast and details.get("shrinkage"):
        also = "The new group values are shrunk too. " if details.get("tempered") else ""
        yield f"{also}Intervals for shrunk values are approximate: they ignore the shrinkage."
    if details.get("tempered"):
        yield (
            "The splits are tempered: they were chosen with more weight on differences between "
            "groups, which Cp says predicts new groups better. If only the known groups matter, "
            "use target='same'."
        )


def _inference(record: Record) -> Iterator[str]:
    predictor, linear = record.predictor, bool(record.encoder.linear_names)
    if predictor.ensemble:
        yield (
            "Standard errors, intervals and the likelihood treat the trees as known, so they are "
            "approximate."
        )
        return
    if record.searched:
        tests = (
            "the tests of the effects" if predictor.n_slopes else "the tests of the linear terms"
        )
        also = f", as do {tests}, AIC and BIC" if linear else ", as do AIC and BIC"
        remedy = "honest=True" if record.kind == "retco" else "retco(..., honest=True)"
        factors = {info.factor for info in record.encoder.terms}
        if len(factors) > 1 or None in factors:
            remedy = f"where the groups fall into independent halves, {remedy}"
        yield (
            f"Leaf intervals ignore the search that chose the splits{also}. They are too narrow; "
            f"{remedy} gives valid ones."
        )
        if record.forecast and record.details.get("tempered"):
            yield "The intervals for new groups are widened to allow roughly for that search."
    if predictor.tree:
        yield from baseline_notes(record)
    if record.family and not record.is_asymptotic:
        yield "Intervals and tests use the working model's approximate degrees of freedom."
    elif record.family:
        yield "Intervals and tests are Wald's, which are approximate when groups or events are few."
    elif len(predictor.coefficients) and record.encoder.terms:
        yield "Intervals and tests use Satterthwaite's approximate degrees of freedom."
