"""Writing what training learned as JSON data. Every version written must stay readable.

Variables and grouping factors are listed once, and referred to by their position in the list.
Columns are stored as the products they are, so reading needs no rule of coding or naming.
"""

from typing import Any

from mixedtrees.formula.binding import ModuleName
from mixedtrees.formula.json_values import dump_value
from mixedtrees.formula.matrices import Column
from mixedtrees.formula.recipe import Recipe
from mixedtrees.formula.variables import Variable

STATE_VERSION = 1


def write_state(recipe: Recipe) -> dict[str, Any]:
    """The recipe as dicts, lists, text, booleans, None and finite numbers."""
    variables = {each: number for number, each in enumerate(dict.fromkeys(recipe.variables()))}
    groupings = list(dict.fromkeys(term.grouping for term in recipe.terms if term.grouping))
    return {
        "version": STATE_VERSION,
        "formula": recipe.formula,
        "columns": [dump_value(label) for label in recipe.columns],
        "variables": [_write_variable(variable) for variable in variables],
        "groupings": [
            {
                "variables": [variables[variable] for variable in grouping.variables],
                "combinations": grouping.combinations.tolist() if grouping.variables[1:] else None,
            }
            for grouping in groupings
        ],
        "response": variables[recipe.response],
        "offsets": [variables[offset] for offset in recipe.offsets],
        "linear": [_write_column(column, variables) for column in recipe.linear],
        "features": [
            {
                "variable": variables[feature.variable],
                "has_missing": feature.has_missing,
                "ordered": bool(feature.ordered),
            }
            for feature in recipe.features
        ],
        "terms": [
            {
                "name": term.name,
                "text": term.text,
                "grouping": groupings.index(term.grouping) if term.grouping else None,
                "values": [_write_column(column, variables) for column in term.values],
                "kernel": term.kernel,
                "great_circle": term.great_circle,
                "anisotropic": term.anisotropic,
            }
            for term in recipe.terms
        ],
        "weighted": recipe.weighted,
        "weights_name": recipe.weights_name,
        "notes": list(recipe.notes),
        "n_dropped": recipe.n_dropped,
    }


def _write_variable(variable: Variable) -> dict[str, Any]:
    expression, levels = variable.expression, variable.levels
    return {
        "text": expression.text,
        "code": expression.code,
        "columns": [dump_value(label) for label in expression.columns],
        "reads": list(variable.reads),
        # A module is named; anything else must be supplied again by whoever loads the file.
        "context": {
            name: value.name if isinstance(value, ModuleName) else None
            for name, value in expression.context.items()
        },
        "transforms": [
            {name: dump_value(value) for name, value in state.items()} for state in variable.states
        ],
        "kind": variable.kind,
        "levels": None if levels is None else [dump_value(level) for level in levels.tolist()],
        "suffixes": list(variable.suffixes),
    }


def _write_column(column: Column, variables: dict[Variable, int]) -> dict[str, Any]:
    return {
        "name": column.name,
        "parts": [
            {
                "variable": variables[part.variable],
                "position": part.position,
                "contrast": None if part.contrast is None else list(part.contrast),
            }
            for part in column.parts
        ],
    }
