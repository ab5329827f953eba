"""The caller's functions and constants that a formula names, kept so that it can be read again."""

import importlib
import re
from collections.abc import Container, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Self

from mixedtrees.formula.atoms import SPECIAL_FUNCTIONS
from mixedtrees.formula.binding import ModuleName
from mixedtrees.formula.transforms import TRANSFORMS


@dataclass(frozen=True)
class Borrowed:
    """Modules are held by name, so that this pickles."""

    values: dict[str, Any]

    @classmethod
    def of(cls, formula: str, context: Mapping[str, Any], columns: Container[Any]) -> Self:
        unquoted = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", "", formula)
        names = set(re.findall(r"(?<![\w.])[^\W\d]\w*\b(?!\s*=[^=])", unquoted))
        names -= {*TRANSFORMS, *SPECIAL_FUNCTIONS}
        found = {name: context[name] for name in names if name in context and name not in columns}
        return cls(
            {
                n: ModuleName(v.__name__) if isinstance(v, ModuleType) else v
                for n, v in found.items()
            }
        )

    def namespace(self) -> dict[str, Any]:
        return {
            name: importlib.import_module(value.name) if isinstance(value, ModuleName) else value
            for name, value in self.values.items()
        }
