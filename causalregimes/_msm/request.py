"""What to estimate with a marginal structural model, and by which method."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from causalregimes._core.caching import cached_property
from causalregimes._fitting.capabilities.features import regresses_by_distance, simulates
from causalregimes._fitting.capabilities.methods import MSM, Method
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.syntax.terms import Terms
from causalregimes._inference.families import Family
from causalregimes._regimes.rules.options import RegimeList
from causalregimes._regimes.weights.truncation import Truncation

if TYPE_CHECKING:
    from causalregimes._msm.estimand import Estimand

METHODS = {method.name: method.title for method in MSM.methods}


@dataclass(frozen=True)
class Simulating:
    """`count` is the number of lives to simulate from the start, if the user chose it."""

    count: int | None
    entropy: int
    n_jobs: int | None


@dataclass(frozen=True)
class MSMRequest:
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
    normalize: bool = False
    estimand: "Estimand | None" = None
    """None for the whole population."""
    allows_aliased: bool = False
    """Whether a structural term that the data cannot estimate is left out, as one of an empty subgroup is."""

    @cached_property
    def capabilities(self) -> Method:
        """The method's entry in the table."""
        return MSM.method(self.method)

    @property
    def terms(self) -> Terms:
        terms = self.formula.structure[0].terms
        assert terms is not None
        return terms

    @property
    def uses_weights(self) -> bool:
        return self.capabilities.uses_weights

    @property
    def uses_outcome_model(self) -> bool:
        return self.capabilities.uses_outcome_model

    @property
    def regresses_by_distance(self) -> bool:
        return regresses_by_distance(self.formula, self.capabilities) and not self.simulates

    @property
    def simulates(self) -> bool:
        """Whether conditional means come from forward simulation, not from iterated regression."""
        return simulates(self.formula, self.capabilities, self.reduce)
