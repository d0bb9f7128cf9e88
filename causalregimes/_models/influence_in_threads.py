"""Lets several jobs, such as one for each regime, add to one influence from their own threads."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from causalregimes._core.arrays import Array, Rows
from causalregimes._core.partitions import is_partitioned, together
from causalregimes._core.threads import Turn, in_turns
from causalregimes._models.influence import Influence


class _InTurn(Influence):
    """It has its own Jacobian, and passes its terms on in its turn. They must not be changed meanwhile."""

    def __init__(self, whole: Influence, turn: Turn) -> None:
        self._whole, self._turn, self.places = whole, turn, whole.places
        self.terms, self.jacobian = np.broadcast_to(np.nan, whole.terms.shape), np.zeros(whole.jacobian.shape)

    def narrow(self, n_equations: int) -> Influence:
        return self._whole.narrow(n_equations)

    def add_terms(self, loading: Array, terms: Array, subjects: Rows) -> None:
        self._turn.do(partial(self._whole.add_terms, loading, terms, subjects), terms.size)


def add_each(job: Callable[[int, Influence], None], numbers: Iterable[int], into: Influence, size: float) -> None:
    """`job(number, influence)` must not depend on another. `size` is about how many numbers one step of it reads."""

    def in_turn(number: int, turn: Turn) -> None:
        job(number, own := _InTurn(into, turn))
        turn.do(partial(np.add, into.jacobian, own.jacobian, out=into.jacobian), 0)

    if is_partitioned():
        together(partial(job, number, into) for number in numbers)
    else:
        in_turns(in_turn, numbers, size, budget=2 * into.terms.size)
