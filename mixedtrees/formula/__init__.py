"""The formula layer: from a formula and a frame to the arrays that models are fitted on.

Text is cut by `scanner` and `parser`. `expressions` resolves the names in each atom and
`variables` evaluates it. `encoder` assembles the linear, random and tree parts into a `Design`,
and an `Encoder` that repeats the work on new data.
"""

from mixedtrees.formula.encoder import Design, Encoder, build_design
from mixedtrees.formula.expressions import caller_context
from mixedtrees.formula.features import FeatureInfo
from mixedtrees.formula.frames import as_frame
from mixedtrees.formula.parser import ParsedFormula, parse_formula
from mixedtrees.formula.random_terms import TermInfo
from mixedtrees.formula.update import update_formula

__all__ = [
    "Design",
    "Encoder",
    "FeatureInfo",
    "ParsedFormula",
    "TermInfo",
    "as_frame",
    "build_design",
    "caller_context",
    "parse_formula",
    "update_formula",
]
