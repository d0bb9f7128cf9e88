"""What a regime does at a run of nodes: the share that each subject has of each setting of the treatments."""

from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._panel.nodes import OfSetting, Run, Setting

Share = Array | None
"""A number for each subject of a node, or true and false if nothing is left to chance. None stands for 1."""


def times(first: Array | None, second: Share) -> Array | None:
    """The product, in which None stands for 1."""
    return first if second is None else second if first is None else first * second


class Mixture:
    """It `is_certain` if each subject has one setting. Then a function of a mean is the mean of that function."""

    def __init__(self, shares: Mapping[Setting, Share]) -> None:
        self.shares = shares
        self.is_certain = all(share is None or share.dtype == bool for share in shares.values())

    def mean(self, q: OfSetting) -> Array:
        parts = (q(setting) if share is None else share * q(setting) for setting, share in self.shares.items())
        return reduce(np.add, parts)


AS_OBSERVED = Mixture({(): None})

MixtureAt = Callable[[Run], Mixture]
