"""Linear hypotheses about parameters, as statsmodels' users write them."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import FormulaError, first_few, suggestion


def linear_constraints(hypotheses: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """R and q of R b = q, from text, a list of texts, a dict of values, a matrix R, or a pair (R, q)."""
    if isinstance(hypotheses, dict):
        hypotheses = [f"{name} = {value}" for name, value in hypotheses.items()]
    if isinstance(hypotheses, list | tuple) and hypotheses and all(isinstance(h, str) for h in hypotheses):
        hypotheses = ", ".join(hypotheses)
    if isinstance(hypotheses, str):
        return _from_text(hypotheses, names)
    wrong = FormulaError(f"A hypothesis needs one number for each of the {len(names)} parameters.")
    try:
        is_pair = isinstance(hypotheses, tuple) and len(hypotheses) == 2 and np.ndim(hypotheses[0]) > 0
        matrix, values = (np.asarray(part, dtype=float) for part in (hypotheses if is_pair else (hypotheses, 0)))
    except (ValueError, TypeError):
        raise wrong from None
    matrix = np.atleast_2d(matrix)
    if matrix.shape[1:] != (len(names),) or values.size not in (1, len(matrix)):
        raise wrong
    return matrix, np.zeros(len(matrix)) + np.ravel(values)


def _from_text(text: str, names: Sequence[str]) -> tuple[Array, Array]:
    from formulaic.errors import FormulaicError
    from formulaic.utils.constraints import LinearConstraints

    # Names such as theta:V and I(theta ** 2) are no valid variables, so they are swapped out first.
    squeezed = {_squeezed(name): f"p{i}" for i, name in enumerate(names)}
    pattern = "|".join(map(re.escape, sorted(squeezed, key=len, reverse=True)))
    pieces = re.split(rf"(?<![\w.:])({pattern})(?![\w.:\[(])", _squeezed(text))
    number = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
    for between in pieces[::2]:
        if unknown := re.search(r"[^\W\d][^=,+-]*", re.sub(rf"(?<!\w){number}", "", between)):
            raise FormulaError(
                f"'{unknown[0]}' is not a parameter.{suggestion(unknown[0], names)} "
                f"The parameters are {first_few(names, 12)}."
            )
    pieces[::2] = [re.sub(number, lambda m: np.format_float_positional(float(m[0])), p) for p in pieces[::2]]
    pieces[1::2] = [squeezed[name] for name in pieces[1::2]]
    # formulaic would read a = b = 0 as one equation, and '=-' as one operator.
    chains = [re.split("==?", chain) for chain in "".join(pieces).split(",")]
    pairs = [pair for sides in chains for pair in (pairwise(sides) if len(sides) > 1 else [sides])]
    plain = re.sub(r"([=,])-", r"\g<1>0-", ",".join(map("=".join, pairs)))
    try:
        constraints = LinearConstraints.from_spec(plain, [f"p{i}" for i in range(len(names))])
    except (FormulaicError, RuntimeError, ValueError, TypeError):
        raise FormulaError(f"'{text}' is not a linear hypothesis. Write one such as '{names[-1]} = 0'.") from None
    return np.asarray(constraints.constraint_matrix, dtype=float), np.asarray(
        constraints.constraint_values, dtype=float
    )


def _squeezed(text: str) -> str:
    return re.sub(r"[\s`]", "", text).replace("^", "**")
