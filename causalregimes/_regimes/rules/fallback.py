"""What a regime does when its choice is not allowed: van der Laan and Petersen (2007), sections 2.1 and 4.2."""

from dataclasses import replace

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._panel.decisions import Decisions
from causalregimes._regimes.rules.assignment import Assignment

FALLBACKS = ("closest", "resume", "natural")


def with_fallback(wished: Assignment, is_allowed: Array, fallback: str, decisions: Decisions, label: str) -> Assignment:
    refused = (wished.probabilities * ~is_allowed).sum(axis=0) * decisions.made
    if not refused.any():
        return replace(wished, fell_back=refused)
    if fallback == "natural":
        if ((refused > 0) & (refused < 1 - 1e-9)).any() or wished.drawn is not None:
            raise _too_random(label, "natural", "a rule that leaves nothing to chance")
        released = decisions.panel.layout.accumulate(np.logical_or, refused > 0) & decisions.made
        return Assignment(
            np.where(released, decisions.indicators, wished.probabilities), wished.taken, released, fell_back=refused
        )
    nearest = _nearest(is_allowed, decisions)
    probabilities = _redirected(wished.probabilities, nearest)
    if fallback == "closest":
        if wished.drawn is not None:
            raise _too_random(label, "closest", "a rule without mix()")
        probabilities = _staying(wished.probabilities * is_allowed, probabilities, refused, nearest, decisions)
    return replace(wished, probabilities=probabilities, nearest=nearest, fell_back=refused)


def _too_random(label: str, fallback: str, wanted: str) -> OptionError:
    return OptionError(f"For {label}, fallback='{fallback}' needs {wanted}. Use fallback='resume'.")


def _nearest(is_allowed: Array, decisions: Decisions) -> Array:
    """For each level and row, the allowed level that is nearest in value, or for labels in order. Ties go down."""
    nearest, panel = np.zeros(is_allowed.shape, np.int8), decisions.panel
    for name in panel.treatment_columns:
        levels, rows = np.array(panel.treatments[name].levels), panel.rows_of(name)
        for code, level in enumerate(levels):
            distance = np.where(is_allowed[: len(levels), rows], np.abs(levels - level)[:, None], np.inf)
            nearest[code, rows] = distance.argmin(axis=0)
    return nearest


def _redirected(probabilities: Array, nearest: Array) -> Array:
    return np.array(
        [
            np.add.reduce(probabilities * (nearest == code), dtype=probabilities.dtype)
            for code in range(len(probabilities))
        ]
    )


def _staying(as_wished: Array, redirected: Array, refused: Array, nearest: Array, decisions: Decisions) -> Array:
    """Once the fallback has acted, the last treatment is kept for as long as it is allowed.

    Under a random rule the data do not show whether it has acted, so `switched` is the probability of that, given them.
    """
    layout, probabilities = decisions.panel.layout, redirected.astype(float)
    switched, held = np.zeros(layout.n_subjects), np.zeros(layout.n_subjects, np.int8)
    levels = np.arange(len(probabilities))[:, None]
    for step, size in zip(layout.at, layout.sizes, strict=True):
        was, made, taken = switched[:size], decisions.made[step], decisions.indicators[:, step]
        kept = nearest[:, step][held[:size], np.arange(size)] == levels
        probabilities[:, step] = np.where(made, (1 - was) * redirected[:, step] + was * kept, taken)
        total, plain = (
            (probabilities[:, step] * taken).sum(axis=0),
            (1 - was) * (as_wished[:, step] * taken).sum(axis=0),
        )
        now = np.where(total > 0, 1 - plain / np.maximum(total, 1e-300), was + (1 - was) * refused[step])
        switched[:size], held[:size] = np.where(made, now, was), np.where(made, decisions.codes[step], held[:size])
    return probabilities.astype(redirected.dtype)
