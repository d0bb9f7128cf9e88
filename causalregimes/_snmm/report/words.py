"""A fitted blip as a rule in words."""

import re
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from causalregimes._core.arrays import Array, numbers
from causalregimes._formula.names import reads_current, uses
from causalregimes._formula.values import Coding
from causalregimes._models.effects import Doses, Levels
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View
from causalregimes._results.tables import critical
from causalregimes._snmm.analyses.advice import FittedBlip
from causalregimes._snmm.model import SNMMProblem


class Lines(list[str]):
    """A list of sentences that prints one on each line."""

    def __repr__(self) -> str:
        return "\n".join(self)


class Gain(NamedTuple):
    """That of a rule which gives everyone the same treatment, and by the same margin."""

    estimate: float
    error: float
    is_log: bool

    def words(self, alpha: float, df: float) -> str:
        low, high = self.estimate + np.array([-1, 1]) * critical(alpha, df) * self.error
        scale = " in the log of the mean" if self.is_log else ""
        return f" (gain {number(self.estimate)}{scale}, {_level(alpha)} {number(low)} to {number(high)})"


class Threshold(NamedTuple):
    """The x at which constant + slope * x is 0. `cov` is that of the two, and `spread` the standard deviation of x."""

    constant: float
    slope: float
    cov: Array
    spread: float

    def words(self, alpha: float, df: float) -> str:
        limits = _fieller(self.constant, self.slope, self.cov, critical(alpha, df))
        precision = self.spread if limits is None else min(self.spread, limits[1] - limits[0])
        decimals = int(np.clip(1 - np.floor(np.log10(precision + 1e-300)), 0, 30))
        interval = "unbounded" if limits is None else " to ".join(f"{limit:.{decimals}f}" for limit in limits)
        sign = ">" if self.slope > 0 else "<"
        return f" {sign} {-self.constant / self.slope:.{decimals}f} ({_level(alpha)} {interval})"


class Sentence(NamedTuple):
    """A rule in words, around any estimate whose interval depends on the level."""

    start: str
    estimate: Gain | Threshold | None = None
    end: str = ""

    def words(self, alpha: float, df: float) -> str:
        return f"{self.start}{self.estimate.words(alpha, df) if self.estimate else ''}{self.end}"


class Gains:
    """The gain of each level, or of the dose and its square, as a sum over effect modifiers.

    `weights[k]` takes psi to the k-th gain's coefficient on each modifier. "" is the constant.
    """

    def __init__(self, fitted: FittedBlip, panel: Panel) -> None:
        effect, view = fitted.blip.effect, View(panel, fitted.blip.part.rows)
        design = effect.design
        others = [factor for factor in design.terms.factors if factor not in effect.acting]
        self.separates = all(
            {(use.column, use.through) for use in uses(factor, panel.names)} == {(effect.treatment.name, frozenset())}
            for factor in effect.acting
        )
        of_column = [":".join(name for factor, name in column if factor in others) for column in design.parts]
        self.modifiers = list(dict.fromkeys(of_column))
        scales = effect.z_on(View(panel, numbers(view.rows)[:1]), without=others)[..., 0]
        self.weights = fitted.sign * scales[:, None] * (np.array(self.modifiers)[:, None] == np.array(of_column))
        self.coefficients = self.weights @ fitted.psi
        self._z, self._scales, self._columns = fitted.blip.written, scales, list(map(of_column.index, self.modifiers))

    def values(self, coefficients: Array) -> Array:
        """A sum of the modifiers on each row. If the treatment `separates`, a z_k is a modifier times a scale."""
        scales = self._scales[:, self._columns]
        params, largest = np.zeros(self._scales.shape), np.abs(scales).argmax(axis=0)
        params[largest, self._columns] = coefficients / scales[largest, range(len(largest))]
        return np.sum([self._z.with_features(z).predict(psi) for z, psi in zip(self._z.x, params, strict=True)], axis=0)

    def text(self, coefficients: Array) -> str:
        """With enough digits that the sum, as printed, is right to a thousandth of its own size."""
        size, text = np.abs(self.values(coefficients)).mean(), ""
        for c, name, alone in zip(coefficients, self.modifiers, np.diag(coefficients), strict=True):
            if c:
                digits = 4 + int(np.clip(np.log10(np.abs(self.values(alone)).mean() / size + 1e-9), 0, 12))
                text += f" {'-' if c < 0 else '+'} {number(abs(c), digits)}{f' * {name}' if name else ''}"
        return (f"-{text[3:]}" if text.startswith(" -") else text[3:]) or "0"


def rule_in_words(fitted: FittedBlip, problem: SNMMProblem) -> Sentence:
    name, rows = fitted.blip.effect.treatment.name, fitted.blip.part.rows
    covering = zip(problem.decisions.placed, problem.decisions.masks, strict=True)
    conditions = [p.clause.condition for p, mask in covering if p.clause.variable == name and mask[rows].any()]
    texts = [c.text for c in conditions if c and not reads_current(c, name, problem.panel.names)]
    scope = f", if {' or '.join(texts)}" if len(texts) == len(conditions) else ""
    rule = _rule(fitted, Gains(fitted, problem.panel), problem.request.is_log)
    start, estimate, end = Sentence(rule) if isinstance(rule, str) else rule
    return Sentence(f"{fitted.blip.label}{scope}: {start}", estimate, end + _codes(fitted, problem.panel, start + end))


def _codes(fitted: FittedBlip, panel: Panel, rule: str) -> str:
    """Says which label is 1, for each treatment with two labels that the rule uses as a number."""
    effect, codes = fitted.blip.effect, {}
    for factor in effect.design.terms.factors:
        is_shown = re.search(rf"(?<![\w.]){re.escape(factor.text)}(?![\w\[])", rule)
        if factor in effect.acting or not is_shown or re.search("['\"]", factor.text):
            continue
        for name in sorted({use.column for use in uses(factor, panel.names)} & set(panel.treatments)):
            if (coding := panel.treatments[name].coding) and coding.is_text and not coding.is_factor:
                codes[name] = f"{name} is 1 for {coding.labels[1]} and 0 for {coding.labels[0]}"
    return f" ({'; '.join(codes.values())})" if codes else ""


def _rule(fitted: FittedBlip, gains: Gains, is_log: bool) -> str | Sentence:
    effect = fitted.blip.effect
    name, coding = effect.treatment.name, effect.treatment.coding
    best, _, gain, errors = fitted.advise(fitted.blip.written)
    if np.ptp(best) == 0:
        choice = _for_everyone(name, coding.labels[coding.code(best[0])] if coding else number(best[0]), coding)
        if np.ptp(gain) > 1e-9 * gain[0]:
            return f"{choice}, within the range of the data"
        return Sentence(choice, Gain(gain[0], errors[0], is_log))
    extreme = "greatest" if fitted.sign > 0 else "least"
    if not gains.separates:
        terms = " + ".join(f"{number(c, 6)} * {term}" for c, term in zip(fitted.psi, effect.design.names, strict=True))
        return f"give the {name} that makes {terms} {extreme}"
    if isinstance(effect.options, Doses):
        return _dose_rule(gains, name, effect.options, fitted.sign, extreme)
    assert coding is not None and isinstance(effect.options, Levels)
    if len(coding.labels) == 2:
        return _two_level_rule(fitted, gains, coding.labels)
    texts = ["0", *(gains.text(fitted.sign * c) for c in gains.coefficients)]
    listed = compress(
        (f"{label}: {text}" for label, text in zip(coding.labels, texts, strict=True)), effect.options.is_open
    )
    return f"give the level whose blip is {extreme} ({'; '.join(listed)})"


def _level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% CI"


def _for_everyone(name: str, level: Any, coding: Coding | None) -> str:
    if coding and coding.labels == (0, 1):
        return "treat everyone" if level else "treat no one"
    return f"give {level if coding and coding.is_text else f'{name} = {level}'} to everyone"


def _two_level_rule(fitted: FittedBlip, gains: Gains, labels: Sequence[Any]) -> str | Sentence:
    act, otherwise = ("treat", "") if tuple(labels) == (0, 1) else (f"give {labels[1]}", f", else {labels[0]}")
    coefficients = gains.coefficients[0]
    if len(gains.modifiers) != 2 or "" not in gains.modifiers:
        return f"{act} when {gains.text(coefficients)} > 0{otherwise}"
    (name,) = filter(None, gains.modifiers)
    values = gains.values(np.array(gains.modifiers) == name)
    weights = gains.weights[0][[gains.modifiers.index(""), gains.modifiers.index(name)]]
    (constant, slope), cov = weights @ fitted.psi, weights @ fitted.cov @ weights.T
    if len(np.unique(values)) == 2:
        winner = values.max() if slope > 0 else values.min()
        if dummy := re.fullmatch(r"(.+)\[T\.(.+)\]", name):
            return f"{act} when {dummy[1]} is {'' if winner else 'not '}{dummy[2]}{otherwise}"
        return f"{act} when {name} is {winner:g}{otherwise}"
    return Sentence(f"{act} when {name}", Threshold(constant, slope, cov, values.std()), otherwise)


def _fieller(constant: float, slope: float, cov: Array, z: float) -> Array | None:
    """The values x at which constant + slope * x does not differ from 0, if they form an interval."""
    quadratic = np.outer([constant, slope], [constant, slope]) - z**2 * cov
    if quadratic[1, 1] <= 0:
        return None
    return np.sort(np.roots([quadratic[1, 1], 2 * quadratic[0, 1], quadratic[0, 0]]).real)


def _dose_rule(gains: Gains, name: str, doses: Doses, sign: int, extreme: str) -> str:
    (linear, square), low, high = gains.coefficients, number(doses.low), number(doses.high)
    if not square.any():
        return f"give {name} = {high} when {gains.text(linear)} > 0, else {low}"
    if [modifier for modifier, c in zip(gains.modifiers, square, strict=True) if c] == [""] and square.sum() < 0:
        return f"give {name} = {gains.text(-linear / (2 * square.sum()))}, kept between {low} and {high}"
    blip = f"({gains.text(sign * linear)}) * {name} + ({gains.text(sign * square)}) * {name}^2"
    return f"give the {name} between {low} and {high} that makes {blip} {extreme}"


def number(value: float, digits: int = 4) -> str:
    return np.format_float_positional(value, precision=digits, fractional=False, trim="-")
