"""What to estimate with a marginal structural model, and by which method."""

from dataclasses import dataclass
from typing import Any

from causalregimes._core.errors import OptionError
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.syntax.terms import Terms
from causalregimes._inference.families import Family
from causalregimes._regimes.rules.options import RegimeList
from causalregimes._regimes.weights.truncation import Truncation

METHODS = {
    "ipw": "Inverse probability weighting",
    "gcomp": "G-computation",
    "dr": "Doubly robust",
    "dr_yu": "Yu and van der Laan's doubly robust estimator",
    "tmle": "Targeted maximum likelihood",
    "naive": "Naive: no adjustment for confounding or censoring",
}
SYNONYMS = {"iptw": "ipw", "aipw": "dr", "aiptw": "dr", "gformula": "gcomp", "gcomputation": "gcomp", "ltmle": "tmle"}


@dataclass(frozen=True)
class Simulating:
    """`count` is the number of lives to simulate from the start, if the user chose it."""

    count: int | None
    entropy: int
    n_jobs: int | None


@dataclass(frozen=True)
class Request:
    formula: Formula
    regimes: RegimeList | None
    regime_weights: Expression | None
    family: Family
    method: str
    truncation: Truncation | None
    reduce: bool
    simulating: Simulating
    times: tuple[Any, ...] | None
    stabilize: bool = False
    adjusts_entry: bool = False
    max_followup: int | None = None

    def __post_init__(self) -> None:
        if self.method == "dr_yu" and not self.simulates:
            raise OptionError(
                "method='dr_yu' simulates from a model of the covariates. Add covariate: clauses or reduce=True, or "
                "use method='dr', which needs neither."
            )

    @property
    def terms(self) -> Terms:
        terms = self.formula.structure[0].terms
        assert terms is not None
        return terms

    @property
    def uses_weights(self) -> bool:
        return self.method not in ("gcomp", "naive")

    @property
    def uses_outcome_model(self) -> bool:
        return self.method not in ("ipw", "naive")

    @property
    def simulates(self) -> bool:
        """Whether conditional means come from forward simulation, not from iterated regression."""
        return self.uses_outcome_model and (self.reduce or bool(self.formula.labelled("covariate")))


def default_method(formula: Formula) -> str:
    has_weights = all(clause.has_model for clause in (*formula.labelled("treat"), *formula.labelled("censor")))
    has_outcome = bool(formula.labelled("outcome"))
    if not (has_weights or has_outcome):
        bare = next(c for c in formula.clauses if c.label in ("treat", "censor") and not c.has_model)
        raise bare.place.error(
            f"Nothing adjusts for confounding. Give this clause terms ('{bare.label}: {bare.variable} ~ L'), "
            "add an outcome: clause, or pass method='naive'."
        )
    return "dr" if has_weights and has_outcome else "ipw" if has_weights else "gcomp"
