"""The formula layer: from a formula and a frame to the arrays that models are fitted on.

Text is cut by `scanner`, `atoms`, `algebra` and `parser`. `binding` resolves the names in each
atom and `variables` evaluates it. `build` assembles the linear, random and tree parts into a
`Design`, and an `Encoder` that repeats the work on new data.
"""

from mixedtrees.formula.build import build_design
from mixedtrees.formula.context import caller_context
from mixedtrees.formula.design import Design
from mixedtrees.formula.encoder import Encoder
from mixedtrees.formula.features import FeatureInfo
from mixedtrees.formula.frames import as_frame
from mixedtrees.formula.parser import ParsedFormula, parse_formula
from mixedtrees.formula.terms import TermInfo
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
