"""The subgroups in which a structural model over regimes is saturated, so that it fits each of them on its own."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._msm.structure.covariates import Cells
from causalregimes._msm.structure.working_model import Structure


class Subgroups(NamedTuple):
    """`of` holds each entry's number. A model that is not saturated has one subgroup."""

    of: Array
    n: int


def saturated_subgroups(structure: Structure) -> Subgroups:
    """Entries with the same terms form a subgroup, as under `regime * C(t) * V` but not `regime * C(t) + V`."""
    patterns = _patterns(structure) if structure.has_cells and len(structure.cells) > 1 else None
    if patterns is None or len(patterns) == 1 or not _share_no_coefficient(structure, patterns):
        patterns = Cells(np.zeros(len(structure.cells), int), np.zeros(1, int))
    return Subgroups(patterns.of[structure.cells.of], len(patterns))


def _patterns(structure: Structure) -> Cells | None:
    """Groups the cells by their terms, unless that makes more groups than there are coefficients."""
    codes, members = np.zeros(len(structure.cells), int), np.zeros(1, int)
    for regime in structure.regimes:
        loading, by_time = structure.x(regime)
        n_terms = len(structure.design.names)
        is_offset = loading[:, n_terms:].any(axis=(0, 1)) & ~loading[:, :n_terms].any(axis=(0, 1))
        for features in by_time if by_time.strides[0] else by_time[:1]:
            for values in compress(features, np.logical_not(is_offset).tolist()):
                if (values != values[members][codes]).any():
                    levels = np.unique(values, return_inverse=True)[1]
                    _, members, codes = np.unique(codes * len(values) + levels, True, True)
                    if len(members) > n_terms:
                        return None
    return Cells(codes, members)


def _share_no_coefficient(structure: Structure, patterns: Cells) -> bool:
    """Whether the rank of the design is the sum of the groups' own ranks."""
    designs = (structure.x(regime).free(len(structure.design.names)) for regime in structure.regimes)
    x = np.concatenate([loading @ features[..., patterns.members] for loading, features in designs])
    x /= np.maximum(np.abs(x).max(axis=(0, 2), keepdims=True), np.finfo(float).tiny)
    return bool(np.linalg.matrix_rank(x.transpose(2, 0, 1)).sum() <= x.shape[1])
