"""Which factors give up a column, so that a design has full rank. The rule is that of patsy and formulaic."""

from functools import lru_cache
from itertools import product

Product = tuple[tuple[int, bool], ...]
"""Factors to multiply out, each by its position and whether it gives up a column to the intercept."""


@lru_cache(maxsize=512)
def full_rank_blocks(terms: tuple[tuple[int, ...], ...], spanning: tuple[bool, ...]) -> tuple[Product, ...]:
    """`spanning` marks the factors whose columns span the intercept.

    Such a factor is the intercept plus its reduced columns, so a term splits into disjoint parts. It keeps those that
    no earlier term has.
    """
    blocks: list[Product] = []
    spanned: set[frozenset[tuple[int, bool]]] = set()
    for term in terms:
        choices = [[((i, True),), ()] if spanning[i] else [((i, False),)] for i in term]
        parts = [part for choice in product(*choices) if frozenset(part := sum(choice, ())) not in spanned]
        spanned.update(map(frozenset, parts))
        blocks += _joined(parts)
    return tuple(blocks)


def _joined(parts: list[Product]) -> list[Product]:
    """A part, and the same part times a reduced factor, together are that part times the whole factor."""
    joined: list[Product] = []
    for part in sorted(parts, key=len):
        for shorter in joined:
            extra = set(part) - set(shorter)
            if len(part) == len(shorter) + 1 and len(extra) == 1 and (factor := extra.pop())[1]:
                whole = tuple((i, is_reduced and i != factor[0]) for i, is_reduced in part)
                joined = _joined([*(other for other in joined if other != shorter), whole])
                break
        else:
            joined.append(part)
    return joined
