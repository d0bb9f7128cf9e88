"""The solver's coordinates for a structured design.

Making all the terms orthonormal would mix the parts, and lose the structure. Each part is made orthonormal by itself,
and centred. The indicators of a factor are orthogonal already, so they are only scaled.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import total
from causalregimes._core.threads import in_threads
from causalregimes._inference.blocks import cross_products, joined_roots, stacked_root
from causalregimes._inference.conditioning import Conditioner, root_of
from causalregimes._inference.structured.matrix import Structured
from causalregimes._inference.structured.parts import Columns

_DOUBTFUL = 1e-6
"""Cross-products cannot tell how much is left of a term once the others explain all but this share of it."""
_MOST_INFLATION = 1e9
_AT_ONCE = 2_000_000


def conditioner_by_parts(
    written: Structured, terms: Sequence[Array], has_intercept: bool, used: Array | None
) -> Conditioner | None:
    """`terms` says which of the design's terms each part holds. An intercept is the first term of the first part.

    It gives None if the parts so nearly explain each other that a solver needs them mixed.
    """
    x, order = written if used is None else written.scaled(used), np.argsort(np.concatenate(terms))

    def gram_and_count() -> tuple[Array, int]:
        grams = in_threads(lambda piece: piece @ piece.T, (x[:, rows] for rows in x.pieces), x.size)
        return np.asarray(sum(grams))[np.ix_(order, order)], x.n_rows if used is None else int(used.sum())

    gram, count = cross_products(gram_and_count)
    whole = Conditioner.from_gram(
        gram, count, lambda: total("the root of a design", lambda: _root(x)[:, order], joined_roots)
    )
    if not (kept := whole.kept).any():
        return None
    root = np.zeros(whole.transform.shape)
    root[:, kept] = scipy.linalg.lapack.dtrtri(whole.transform[:, kept], lower=1)[0].T
    lines = []
    for part, part_terms in zip(written.parts, terms, strict=True):
        part_terms = part_terms[kept[part_terms]]
        transform = np.zeros((len(part_terms), len(kept)))
        if not isinstance(part.table, np.ndarray):
            transform[np.arange(len(part_terms)), part_terms] = 1 / np.linalg.norm(root[:, part_terms], axis=0)
        elif len(part_terms):
            among = np.union1d(part_terms, [0]) if has_intercept and part.factors is None else part_terms
            transform[:, among] = Conditioner.from_root(root[:, among], 1.0).transform[-len(part_terms) :]
        lines.append(transform)
    transform = np.vstack(lines)
    if np.square(np.linalg.inv(scipy.sparse.csr_array(transform) @ root.T)).sum() > _MOST_INFLATION:
        return None
    return replace(whole, transform=transform)


def conditioned_parts(written: Structured, terms: Sequence[Array], conditioner: Conditioner) -> Structured:
    """`conditioner.transform @ written`, for a conditioner that was made by parts. It may be on other rows."""
    parts, start = [], 0
    for part, part_terms in zip(written.parts, terms, strict=True):
        if not (count := int(conditioner.kept[part_terms].sum())):
            continue
        transform, start = conditioner.transform[start : start + count], start + count
        if not isinstance(part.table, np.ndarray):
            parts.append(replace(part, table=scipy.sparse.csr_array(transform[:, part_terms]) @ part.table))
        elif isinstance(part, Columns):
            parts.append(_precise(replace(part, table=transform[:, part_terms] @ part.table)))
        else:
            table = (part.table.T @ transform[:, part_terms].T).T
            if 0 not in part_terms:
                table += transform[:, :1]
            parts.append(replace(part, table=table))
    return Structured(tuple(parts), written.n_rows)


def _precise(part: Columns) -> Columns:
    """Sums of nearly collinear columns would lose precision, so those are copied in the solver's coordinates."""
    norms = np.linalg.norm(part.table, axis=0)
    is_collinear = np.linalg.cond(part.table[:, norms > 0] / norms[norms > 0]) ** 2 * _DOUBTFUL > 1
    return Columns.of(part.spread(part.table)) if is_collinear else part


def _root(x: Structured) -> Array:
    """R with R'R = x x', as precise as a QR decomposition. What is left of the doubtful terms is found row by row."""
    gram = x @ x.T
    norms = np.sqrt(np.diag(gram))
    if not len(seen := np.flatnonzero(norms)):
        return np.zeros((1, len(gram)))
    upper, pivots, rank, _ = scipy.linalg.lapack.dpstrf(
        gram[np.ix_(seen, seen)] / np.outer(norms[seen], norms[seen]), _DOUBTFUL
    )
    sure, doubtful = np.split(seen[pivots - 1], [rank])
    upper = np.triu(upper[:rank, :rank]) * norms[sure]
    root = np.zeros((rank, len(gram)))
    root[:, sure] = upper
    if not len(doubtful):
        return root
    step = max(_AT_ONCE // len(doubtful), 1024)
    pieces = [x[:, first : first + step] for first in range(0, x.n_rows, step)]
    relations = np.eye(len(gram))[doubtful]
    relations[:, sure] -= scipy.linalg.cho_solve((upper, False), gram[np.ix_(sure, doubtful)]).T
    crossed = np.sum([piece @ (relations @ piece).T for piece in pieces], axis=0)
    relations[:, sure] -= scipy.linalg.cho_solve((upper, False), crossed[sure]).T
    root[:, doubtful] = -upper @ relations[:, sure].T
    left = stacked_root(root_of(relations @ piece) for piece in pieces)
    rest = np.zeros((len(left), len(gram)))
    rest[:, doubtful] = left
    return np.vstack([root, rest])
