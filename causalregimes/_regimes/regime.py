"""A regime as estimators see it: an intervention on each treatment of a row, and nobody lost."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from causalregimes._core.arrays import ALL, Array, Rows
from causalregimes._models.outcome.mixture import Mixture, Share, times
from causalregimes._models.probability.model import Score
from causalregimes._models.probability.propensity import Propensities
from causalregimes._panel.nodes import Kind, Level, Node, OfSetting, Run, Setting
from causalregimes._regimes.interventions import (
    AssignedTreatment,
    DensityRatio,
    IntentionToTreat,
    Intervention,
    NaturalCourse,
    NeverCensored,
    PartlyFollowed,
)
from causalregimes._regimes.policies import Incremental, ModifiedDose, ModifiedTreatment
from causalregimes._regimes.rules.assignment import Assignment, Assignments, DoseAssignment


def intervention_for(
    assignment: Assignment | DoseAssignment | None,
    applied: Propensities,
    fitted: Propensities,
    numerators: Propensities,
) -> Intervention:
    """The `applied` propensities are those in the weights: the `fitted` ones, or none if the method has no weights."""
    if assignment is None:
        return NaturalCourse(applied)
    if isinstance(assignment, DoseAssignment):
        return NaturalCourse(applied) if assignment.keeps_observed.all() else ModifiedDose(applied, assignment)
    if assignment.odds is not None:
        return Incremental(applied, assignment, assignment.odds, fitted)
    if assignment.given_natural is not None:
        return ModifiedTreatment(applied, assignment, assignment.given_natural)
    if assignment.released is not None:
        return IntentionToTreat(applied, assignment, assignment.released)
    if assignment.drawn is not None:
        return PartlyFollowed(applied, assignment, assignment.drawn, numerators)
    return AssignedTreatment(applied, assignment)


@dataclass(frozen=True, eq=False)
class Regime(DensityRatio):
    treatments: Sequence[Intervention]
    loss: Intervention
    assignments: Assignments

    @classmethod
    def of(
        cls, assignments: Assignments, applied: Propensities, fitted: Propensities, numerators: Propensities
    ) -> "Regime":
        treatments = [
            intervention_for(assignment, applied.of_treatment(slot), fitted.of_treatment(slot), numerators)
            for slot, assignment in enumerate(assignments.by_treatment)
        ]
        return cls(treatments, NeverCensored(applied), assignments)

    @property
    def runs(self) -> tuple[Run, ...]:
        return self.assignments.runs

    def at(self, node: Node) -> Intervention:
        return self.treatments[node.slot] if node.kind is Kind.TREATMENT else self.loss

    def ratio(self, node: Node, among: Rows = ALL) -> Array:
        return self.at(node).ratio(node, among)

    def ratio_scores(self, node: Node) -> list[Score]:
        return self.at(node).ratio_scores(node)

    def mixture(self, run: Run, fixed: tuple[Node, Level] | None = None) -> Mixture:
        """The shares of a setting multiply over the nodes of the run. One node may be `fixed` at a level."""
        shares: dict[Setting, Share] = {(): None}
        for node in run:
            of_node = {fixed[1]: None} if fixed and fixed[0] is node else self.at(node).shares(node)
            shares = {
                (*chosen, level): further if share is None else times(share, further)
                for chosen, share in shares.items()
                for level, further in of_node.items()
            }
        as_observed = (None,) * len(run)
        return Mixture({() if setting == as_observed else setting: share for setting, share in shares.items()})

    def expect_scores(self, run: Run, q: OfSetting) -> list[Score]:
        def scores(node: Node) -> list[Score]:
            return self.at(node).expect_scores(node, lambda level: self.mixture(run, (node, level)).mean(q))

        return [score for node in run for score in scores(node)]

    def augmentation(self, run: Run) -> "Regime | None":
        """What gives the further term of the efficient influence function, if the run starts with one that has any."""
        if (augmentation := self.at(run[0]).augmentation) is None:
            return None
        return replace(
            self,
            treatments=[
                augmentation if slot == run[0].slot else treatment for slot, treatment in enumerate(self.treatments)
            ],
        )
