"""The words for the population that `estimand=` and `trim=` choose."""

from typing import TYPE_CHECKING

import numpy as np

from causalregimes._core.errors import counted
from causalregimes._msm.weights.fitted import FittedWeights

if TYPE_CHECKING:
    from causalregimes._results.display.methods import Methods

_TILTS = {
    "ATT": "the propensity score",
    "ATC": "one minus the propensity score",
    "ATO": "the propensity score times one minus that score",
}


def _entry(weights: FittedWeights) -> str:
    return "person-trial" if weights.model.has_trials else "subject"


def _level(weights: FittedWeights, position: int) -> str:
    treatment = weights.model.panel.treatment_at(0)
    assert weights.population and treatment.coding
    label = treatment.coding.labels[weights.population.levels[position]]
    return f"{treatment.name} = {f'{label:g}' if isinstance(label, float) else label}"


def among(weights: FittedWeights) -> str:
    """The end of the sentence that states the estimand."""
    population = weights.population
    assert population is not None
    name, trim = population.estimand.name, population.estimand.trim
    text = f"{weights.people} ({name})"
    if population.estimand.is_of_one_group:
        text = f"{weights.people} ({name}: {_level(weights, population.group)} at entry)"
    if trim:
        text = f"{_entry(weights)}s" if name == "ATE" else text
        text += f" with a propensity score for {_level(weights, 1)} of {trim[0]:g} to {trim[1]:g}"
    return f", among {text}"


def in_summary(weights: FittedWeights) -> str:
    """The summary's line on the population."""
    assert weights.population is not None
    words = [*_left_out(weights), *_need_of_score(weights)]
    if weights.population.estimand.is_of_one_group:
        size = counted(int(np.count_nonzero(weights.population.shares)), _entry(weights))
        words.insert(0, f"{size} with {_level(weights, weights.population.group)} at entry")
    return ". ".join(words)


def _left_out(weights: FittedWeights) -> list[str]:
    population, model, words = weights.population, weights.model, []
    assert population is not None
    if population.estimand.trim:
        entries = counted(len(population.is_kept), _entry(weights))
        words.append(f"Trimming removed {np.count_nonzero(~population.is_kept):,} of {entries}")
    if idle := np.count_nonzero(
        population.is_kept & ~model.decisions.made[model.entries.rows] & (population.tilt == 0)
    ):
        words.append(f"With no decision at entry, {counted(int(idle), _entry(weights))} had no weight")
    return words


def _need_of_score(weights: FittedWeights) -> list[str]:
    assert weights.population is not None
    if not weights.population.estimand.needs_score:
        return []
    has_outcome_model = weights.model.request.uses_outcome_model
    even = ", even with a correct outcome model" if has_outcome_model else ""
    return [f"The propensity score defines this population, so its model must be correct{even}"]


def write_population(weights: FittedWeights, text: "Methods") -> None:
    population, request = weights.population, weights.model.request
    assert population is not None
    estimand, entry = population.estimand, _entry(weights)
    if estimand.trim:
        text.say(
            f"We kept the {entry}s whose fitted propensity score at entry lay from {estimand.trim[0]:g} to "
            f"{estimand.trim[1]:g}, and did not fit any model again to those alone",
            "Crump et al., 2009",
        )
    for sentence in _left_out(weights):
        text.figure(sentence)
    if estimand.name != "ATE" and request.uses_weights:
        tilt = _TILTS[estimand.name]
        if len(population.levels) > 2:
            tilt = "one over the sum of the inverse probabilities of the treatment's levels"
        text.say(
            f"To describe {weights.people}, the weights of each {entry} were multiplied by {tilt}, taken at entry",
            "Li et al., 2018",
        )
    if request.uses_outcome_model:
        text.say(f"The predictions of the outcome model were averaged over {weights.people}")
    for sentence in _need_of_score(weights):
        text.say(sentence)
