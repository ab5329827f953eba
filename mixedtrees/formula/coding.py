"""Choosing the columns that stand for a sum of terms, with formulaic's contrasts."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from mixedtrees.formula.algebra import Term
from mixedtrees.formula.atoms import Atom
from mixedtrees.formula.matrices import INTERCEPT, Column, Part
from mixedtrees.formula.variables import Learned

# The variables multiplied together, each with whether it goes without one of its levels.
Block: TypeAlias = list[tuple[Learned, bool]]


def plan_blocks(
    terms: Sequence[Term], learned: Mapping[Atom, Learned], *, intercept: bool
) -> list[Block]:
    """Decide where each categorical variable needs all its levels, lowest order first."""
    terms = sorted(terms, key=len)
    atoms = list(dict.fromkeys(atom for term in terms for atom in term))
    has_levels = {atom: learned[atom].variable.levels is not None for atom in atoms}
    if not any(has_levels.values()) or (intercept and len(terms[-1]) == 1):
        return [[(learned[atom], True) for atom in term] for term in terms]
    # The decision depends on the terms alone, so two rows can stand in for the data.
    names = {atom: f"v{number}" for number, atom in enumerate(atoms)}
    stand_in = pd.DataFrame(
        {names[atom]: pd.Categorical([0, 1]) if has_levels[atom] else [0.0, 1.0] for atom in atoms}
    )
    skeleton = ["1"] * intercept + [":".join(names[atom] for atom in term) for term in terms]
    spec = Formula(skeleton, _ordering="none").get_model_matrix(stand_in, output="numpy").model_spec
    by_name = {name: learned[atom] for atom, name in names.items()}
    return [
        [(by_name[factor.factor.expr], factor.reduced) for factor in scoped.factors]
        for entry in spec.structure
        for scoped in entry.scoped_terms
        if scoped.factors
    ]


def block_width(block: Block) -> int:
    """How many columns a block will have, found without building them."""
    return math.prod(
        max(len(learned.variable.suffixes), 1)
        if learned.variable.levels is None
        else len(learned.variable.levels) - reduced
        for learned, reduced in block
    )


def code_blocks(blocks: Sequence[Block], *, intercept: bool) -> tuple[Column, ...]:
    """The columns of the blocks; within one, the first variable's levels change fastest."""
    columns = [Column(INTERCEPT)] * intercept
    for block in filter(block_width, blocks):
        choices = [_named_parts(learned, reduced) for learned, reduced in reversed(block)]
        for combination in itertools.product(*choices):
            names, parts = zip(*reversed(combination), strict=True)
            columns.append(Column(":".join(names), parts))
    return tuple(columns)


def _named_parts(learned: Learned, reduced: bool) -> list[tuple[str, Part]]:
    variable = learned.variable
    text = variable.expression.text
    if variable.suffixes:
        return [(f"{text}[{name}]", Part(variable, i)) for i, name in enumerate(variable.suffixes)]
    if variable.levels is None:
        return [(text, Part(variable))]
    levels = variable.levels.tolist()
    try:
        contrasts = _as_contrasts(learned.contrasts)
        fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
        template = contrasts.get_factor_format(levels, reduced_rank=reduced)
        if isinstance(contrasts, TreatmentContrasts):
            codes = {level: code for code, level in enumerate(levels)}
            parts = [Part(variable, codes[level]) for level in fields]
        else:
            coding = np.asarray(contrasts.get_coding_matrix(levels, reduced), dtype=np.float64)
            if len(coding) != len(levels) or not np.isfinite(coding).all():
                raise ValueError(f"they need a finite value for each of the {len(levels)} levels")
            parts = [Part(variable, contrast=tuple(column)) for column in coding.T.tolist()]
    except Exception as error:  # the contrasts are the user's own object
        raise learned.span.error(f"The contrasts of {text} do not fit: {error}") from error
    names = [template.format(name=text, field=field) for field in fields]
    return list(zip(names, parts, strict=True))


def _as_contrasts(given: Any) -> Contrasts:
    if given is None:
        return TreatmentContrasts()
    given = given() if callable(given) and not isinstance(given, Contrasts) else given
    return given if isinstance(given, Contrasts) else CustomContrasts(given)
