"""What a regime does at a run of nodes: the share that each subject has of each setting of the treatments."""

from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._panel.nodes import OfSetting, Run, Setting

Share = Array | None
"""A number for each subject of a node, or true and false if nothing is left to chance. None stands for 1."""


def times(values: Array, share: Share) -> Array:
    return values if share is None else values * share


class Mixture:
    """It `is_certain` if each subject has one setting. Then a function of a mean is the mean of that function."""

    def __init__(self, shares: Mapping[Setting, Share]) -> None:
        self.shares = shares
        self.is_certain = all(share is None or share.dtype == bool for share in shares.values())

    def mean(self, q: OfSetting) -> Array:
        return reduce(np.add, (times(q(setting), share) for setting, share in self.shares.items()))


AS_OBSERVED = Mixture({(): None})

MixtureAt = Callable[[Run], Mixture]
