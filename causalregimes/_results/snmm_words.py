"""A fitted blip as a rule in words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from causalregimes._arrays import Array, numbers
from causalregimes._backends.effects import Doses
from causalregimes._backends.snmm.advice import Advisor
from causalregimes._formula.names import uses
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View
from causalregimes._results.tables import critical


class Lines(list[str]):
    """A list of sentences that prints one on each line."""

    def __repr__(self) -> str:
        return "\n".join(self)


class Gains:
    """The gain of each level, or of the dose and its square, as a sum over effect modifiers.

    `weights[k]` takes psi to the k-th gain's coefficient on each modifier. "" is the constant.
    """

    def __init__(self, advisor: Advisor, panel: Panel) -> None:
        effect, view = advisor.blip.effect, View(panel, advisor.blip.part.rows)
        design = effect.design
        others = [factor for factor in design.terms.factors if factor not in effect.acting]
        self.separates = all(
            {(use.column, use.through) for use in uses(factor, panel.names)} == {(effect.treatment.name, frozenset())}
            for factor in effect.acting
        )
        of_column = [":".join(name for factor, name in column if factor in others) for column in design.parts]
        self.modifiers = list(dict.fromkeys(of_column))
        scales = effect.z_on(View(panel, numbers(view.rows)[:1]), without=others)[..., 0]
        self.weights = advisor.sign * scales[:, None] * (np.array(self.modifiers)[:, None] == np.array(of_column))
        self.coefficients = self.weights @ advisor.psi
        columns = design.matrix(view, without=effect.acting)
        self.values = {name: columns[of_column.index(name)] for name in self.modifiers if name}

    def text(self, coefficients: Array) -> str:
        terms = [(c, name) for c, name in zip(coefficients, self.modifiers, strict=True) if c]
        joined = " ".join(
            f"{'-' if c < 0 else '+'} {number(abs(c))}{f' * {name}' if name else ''}" for c, name in terms
        )
        return joined.removeprefix("+ ").replace("- ", "-", joined.startswith("-")) or "0"


def in_words(advisor: Advisor, panel: Panel, alpha: float) -> str:
    gains, effect = Gains(advisor, panel), advisor.blip.effect
    if not gains.separates:
        terms = " + ".join(f"{number(c)} * {name}" for c, name in zip(advisor.psi, effect.design.names, strict=True))
        return f"give the {effect.treatment.name} that makes {terms} {'greatest' if advisor.sign > 0 else 'least'}"
    if isinstance(effect.options, Doses):
        return _dose_rule(gains, effect.treatment.name, effect.options)
    assert effect.treatment.coding is not None
    labels = effect.treatment.coding.labels
    if len(labels) > 2:
        listed = "; ".join(f"{label}: {gains.text(c)}" for label, c in zip(labels[1:], gains.coefficients, strict=True))
        return f"give the level with the greatest gain ({labels[0]}: 0; {listed})"
    return _two_level_rule(advisor, gains, labels, alpha)


def _two_level_rule(advisor: Advisor, gains: Gains, labels: Sequence[Any], alpha: float) -> str:
    is_plain = tuple(labels) == (0, 1)
    act, otherwise = ("treat", "") if is_plain else (f"give {labels[1]}", f", else {labels[0]}")
    coefficients, level = gains.coefficients[0], f"{100 * (1 - alpha):g}% CI"
    cov = gains.weights[0] @ advisor.cov @ gains.weights[0].T
    if not gains.values:
        gain, margin = abs(coefficients[0]), critical(alpha) * np.sqrt(cov[0, 0])
        choice = (
            f"{act} everyone" if coefficients[0] > 0 else "treat no one" if is_plain else f"give {labels[0]} everyone"
        )
        choice = choice if is_plain else choice.replace(" everyone", " to everyone")
        return f"{choice} (gain {number(gain)}, {level} {number(gain - margin)} to {number(gain + margin)})"
    if len(gains.values) > 1 or "" not in gains.modifiers:
        return f"{act} when {gains.text(coefficients)} > 0{otherwise}"
    ((name, values),) = gains.values.items()
    order = [gains.modifiers.index(""), gains.modifiers.index(name)]
    (constant, slope), cov = coefficients[order], cov[np.ix_(order, order)]
    if len(distinct := np.unique(values)) <= 2:
        wins = [f"{value:g}" for value in distinct if constant + slope * value > 0]
        if not wins:
            return "treat no one" if is_plain else f"give {labels[0]} to everyone"
        return f"{act} when {name} is {' or '.join(wins)}{otherwise}"
    threshold, limits = -constant / slope, _fieller(constant, slope, cov, critical(alpha))
    if limits is None:
        shown, interval = number(threshold), "unbounded, since the effect may not depend on it"
    else:
        decimals = int(max(0, 1 - np.floor(np.log10(max(limits[1] - limits[0], 1e-9)))))
        shown, interval = f"{threshold:.{decimals}f}", " to ".join(f"{limit:.{decimals}f}" for limit in limits)
    return f"{act} when {name} {'>' if slope > 0 else '<'} {shown} ({level} {interval}){otherwise}"


def _fieller(constant: float, slope: float, cov: Array, z: float) -> Array | None:
    """The values x at which constant + slope * x does not differ from 0, if they form an interval."""
    quadratic = np.outer([constant, slope], [constant, slope]) - z**2 * cov
    if quadratic[1, 1] <= 0:
        return None
    return np.sort(np.roots([quadratic[1, 1], 2 * quadratic[0, 1], quadratic[0, 0]]).real)


def _dose_rule(gains: Gains, name: str, doses: Doses) -> str:
    (linear, square), low, high = gains.coefficients, number(doses.low), number(doses.high)
    if not square.any():
        return f"give {name} = {high} when {gains.text(linear)} > 0, else {low}"
    if [modifier for modifier, c in zip(gains.modifiers, square, strict=True) if c] == [""] and square.sum() < 0:
        return f"give {name} = {gains.text(-linear / (2 * square.sum()))}, kept between {low} and {high}"
    blip = f"({gains.text(linear)}) * {name} + ({gains.text(square)}) * {name}^2"
    return f"give the {name} between {low} and {high} that makes {blip} greatest"


def number(value: float) -> str:
    return np.format_float_positional(value, precision=4, fractional=False, trim="-")
