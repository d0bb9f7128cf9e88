"""Says how one fit differs from another: in the parts of its formula, its regimes, its method and its options."""

from typing import Any

import numpy as np

from causalregimes._formula.syntax.parser import parse_formula
from causalregimes._results.display.methods import plain

_WITHOUT_EFFECT = ("method", "regimes", "grid", "n_jobs", "progress", "ignore")
"""The options that are described otherwise, or change no number."""


def _parts(res: Any) -> list[str]:
    formula, unused = parse_formula(res._formula), res._capabilities.unused_clauses
    clauses = [plain(clause.place.text) for clause in formula.clauses if clause.label not in unused]
    structure = " + ".join(plain(clause.place.text) for clause in formula.structure)
    return [f"the outcome {plain(formula.response.place.text)}", f"the structural model {structure}", *clauses]


def _settings(res: Any) -> dict[str, str]:
    """An object's text may hold data, so only plain values are written out."""

    def written(value: Any) -> str:
        is_plain = value is None or np.isscalar(value)
        is_plain |= isinstance(value, tuple | list) and len(value) <= 12 and all(map(np.isscalar, value))
        return repr(value) if is_plain else "..."

    return {name: written(value) for name, value in res._options.items() if name not in _WITHOUT_EFFECT}


def differences(fit: Any, main: Any) -> str:
    (res, *copies), (first, *of_main) = fit._copies(), main._copies()
    parts, main_parts, settings, main_settings = _parts(res), _parts(first), _settings(res), _settings(first)
    labels = {part.split(":")[0] for part in parts}
    changes = [f"It has {part}" for part in parts if part not in main_parts]
    changes += [f"It does without {part}" for part in main_parts[2:] if part.split(":")[0] not in labels]
    main_strategies = first._methods().strategies
    changes += [sentence for sentence in res._methods().strategies if sentence not in main_strategies]
    if res.method != first.method:
        changes.append(f"Estimator: {res._facts()['Estimator']}")
    changes += [f"It has {name}={text}" for name, text in settings.items() if text != main_settings.get(name, text)]
    if len(copies) != len(of_main):
        changes.append(f"It pools {len(copies) + 1:,} imputed data sets" if copies else "It is not pooled")
    if res.nobs != first.nobs:
        changes.append("It has another number of subjects")
    return " ".join(f"{change}." for change in changes or ["Its formula and its plain options are the same"])
