"""Rubin's rules for any table of estimates."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from causalregimes._core.errors import OptionError
from causalregimes._inference.variance.rubin import rubin
from causalregimes._results.display.report import Comparison
from causalregimes._results.estimates import Estimates


def pool_estimates(by_copy: Iterable[Estimates]) -> Estimates:
    """They are pooled on the scale of their intervals. A row that any copy has at a bound is pooled as it is."""
    copies = [estimates.without_deviations() for estimates in by_copy]
    first, scale = copies[0], copies[0].scale
    if not all(estimates.index.equals(first.index) for estimates in copies):
        raise OptionError("The copies' tables have different rows. Name the regimes or the times that you want.")
    values, errors = np.stack([(estimates.values, estimates.errors) for estimates in copies], axis=1)
    is_inside = np.asarray(scale.holds(values).all(axis=0))
    linked = scale.linked(values, is_inside)
    means, errors, df, fmi = rubin(
        np.where(is_inside, linked, values), np.where(is_inside, errors / scale.slope(linked), errors), float(first.df)
    )
    linked_means = np.where(is_inside, means, 0)
    return replace(
        first,
        values=np.where(is_inside, scale.back(linked_means), means),
        errors=np.where(is_inside, errors * scale.slope(linked_means), errors),
        scale=replace(scale, is_clipped=False),
        df=df,
        fmi=fmi,
        is_inside=is_inside,
    )


def pool_comparisons(copies: Sequence[Comparison]) -> Comparison:
    if len({(comparison.measure, comparison.time) for comparison in copies}) > 1:
        raise OptionError("The copies differ in their last time. Name one that all have, in table(time=).")
    with np.errstate(all="ignore"):
        return replace(
            copies[0],
            means=pool_estimates(comparison.means for comparison in copies),
            differences=pool_estimates(comparison.differences for comparison in copies),
            ratios=pool_estimates(comparison.ratios for comparison in copies),
            counts=sum((comparison.counts for comparison in copies[1:]), copies[0].counts) / len(copies),
        )
