"""The options `learners` and `folds`, which two backends share."""

from collections.abc import Collection, Mapping
from typing import Any

from causalregimes._errors import OptionError
from causalregimes._formula.clauses import Formula
from causalregimes._nuisance.learning import Learning, read_learners
from causalregimes._options import entropy_of, whole_number


def read_learning(formula: Formula, options: Mapping[str, Any], method: str, used: Collection[str]) -> Learning | None:
    """`used` lists the clauses that the method fits. The learners of the others are left unused, as they are."""
    if options["learners"] is None:
        if options["folds"] is not None:
            raise OptionError("folds= applies only to learners. Add learners=, or remove it.")
        return None
    learners = read_learners(options["learners"])
    for label in learners:
        if not any(clause.terms for clause in formula.labelled(label)):
            raise OptionError(
                f"learners['{label}'] takes its features from the terms of a {label}: clause, and there are none. "
                "Write them, or remove the learner."
            )
    if not (learners := {label: choice for label, choice in learners.items() if label in used}):
        raise OptionError(f"method='{method}' fits none of the models in learners=. Remove it, or change the method.")
    if options["cov_type"] == "bootstrap":
        raise OptionError("The bootstrap is not valid with learners. Remove cov_type=, to use the influence function.")
    folds = whole_number("folds", 5 if options["folds"] is None else options["folds"], 2)
    seed = entropy_of(0 if options["seed"] is None else options["seed"])
    return Learning(learners, folds, seed, options["n_jobs"], options["progress"])
