"""A prepared marginal structural model: everything that does not depend on the subjects' weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from causalregimes._checks.analysis import Prepared
from causalregimes._core.arrays import Array, Cache
from causalregimes._core.caching import cached_property
from causalregimes._core.findings.finding import Finding
from causalregimes._formula.names import Scope
from causalregimes._models.learning import CrossFitting
from causalregimes._models.probability.model import (
    ProbabilityModel,
)
from causalregimes._models.probability.propensity import Propensities
from causalregimes._msm.request import MSMRequest
from causalregimes._msm.stabiliser import Stabiliser
from causalregimes._msm.structure.histories import Histories
from causalregimes._msm.structure.over_histories import HistoryStructure
from causalregimes._msm.structure.over_regimes import RegimeStructure
from causalregimes._msm.structure.subgroups import Subgroups
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.entries import Entries
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._panel.nodes import Nodes
from causalregimes._panel.panel import Panel
from causalregimes._panel.trials import Trials
from causalregimes._regimes.rules.assignment import Assignments
from causalregimes._regimes.rules.joint import JointRules
from causalregimes._regimes.rules.options import RegimeList
from causalregimes._regimes.rules.trials import TrialRules

if TYPE_CHECKING:
    from causalregimes._models.gformula.likelihood import GFormula
    from causalregimes._models.outcome.design import OutcomeModel
    from causalregimes._regimes.rules.trial_states import TrialStates


class RealisticHistories(JointRules):
    """Treatment histories that are followed as far as allowed. The structural model stays in the `histories`."""

    def __init__(self, listed: RegimeList, nodes: Nodes, scope: Scope, histories: Histories) -> None:
        super().__init__(listed, nodes, scope)
        self.histories = histories


@dataclass(frozen=True, eq=False)
class ByRegression:
    """The conditional means come from iterated regression, which a learner fits if there is `cross_fitting`."""

    design: "OutcomeModel"
    cross_fitting: CrossFitting | None = None
    states: Mapping[int, "TrialStates"] = field(default_factory=dict)
    """Those of each regime whose rule reads the trial."""


@dataclass(frozen=True, eq=False)
class BySimulation:
    """The conditional means come from forward simulation. Under reduce=, the `likelihood` must wait for the fit."""

    likelihood: "GFormula | None"


@dataclass(frozen=True, eq=False)
class Model:
    """What a fit starts from.

    `regimes` is None where each subject stands for their own treatment history alone, and `means` is None where the
    method has no outcome model.
    """

    request: MSMRequest
    scope: Scope
    entries: Entries
    nodes: Nodes
    structure: RegimeStructure | HistoryStructure
    regimes: JointRules | Histories | None
    denominators: list[ProbabilityModel]
    numerators: list[ProbabilityModel]
    means: ByRegression | BySimulation | None
    stabiliser: Stabiliser = field(default_factory=Stabiliser)
    trial_rules: Sequence[TrialRules] = ()
    """For each treatment, the rules that depend on the trial."""
    consulted: tuple[Propensities, ...] = ()
    """What the regimes consult in place of the fit's own models, to find how much a learnt set matters."""
    additive: Finding | None = None
    """The warning that is due if a confounder that the weights leave in has an effect that changes with time."""

    @property
    def subgroups(self) -> Subgroups | None:
        """If the risks are rescaled to product-limit estimates, the groups within which that is done."""
        if not isinstance(self.structure, RegimeStructure) or self.follow_up.kind != "risk":
            return None
        if self.request.normalize:
            return self.structure.subgroups
        is_naive = not self.request.capabilities.adjusts  # its own weights make a product limit only over all entries
        return self.structure.subgroups if is_naive and self.structure.subgroups.n > 1 else None

    @property
    def n_params(self) -> int:
        """Those of the structural model, whose design may have offsets besides."""
        return len(self.structure.design.names)

    @property
    def has_trials(self) -> bool:
        return isinstance(self.entries, Trials)

    @property
    def knows_followers(self) -> bool:
        """Who follows a regime that sets a dose is known only if the fit has weights."""
        return self.request.uses_weights or all(treatment.coding for treatment in self.panel.treatments.values())

    @property
    def is_cox(self) -> bool:
        return self.request.formula.response.form == "Surv"

    @property
    def has_realistic_histories(self) -> bool:
        return isinstance(self.regimes, RealisticHistories)

    @property
    def has_outcome_learner(self) -> bool:
        return isinstance(self.means, ByRegression) and self.means.cross_fitting is not None

    @property
    def follow_up(self) -> FollowUp:
        return self.entries.follow_up

    @property
    def panel(self) -> Panel:
        return self.follow_up.panel

    @property
    def decisions(self) -> Decisions:
        return self.nodes.decisions

    @property
    def lost_rows(self) -> Array:
        return self.follow_up.censoring.lost

    def for_checks(self) -> Prepared:
        modelled_rows = self.entries.covered if isinstance(self.entries, Trials) else True
        terms = self._regression_terms if isinstance(self.means, ByRegression) else None
        return Prepared(
            self.follow_up,
            self.nodes.by_treatment if self.panel.joint_treatments else [self.decisions],
            modelled_rows,
            terms,
        )

    def _regression_terms(self) -> dict[int, Array]:
        assert isinstance(self.means, ByRegression)
        return {
            regression.node.step: regression.x()
            for regression in (() if self.panel.joint_treatments else self.means.design.regressions.values())
            if regression.node.settled is None
            and not regression.stage.is_pooled
            and len(regression.stage.submodels) == 1
            and not regression.stage.matrices[0].structure
        }

    def assignments(self, *consulted: Propensities) -> Cache[Assignments]:
        """Each regime's. Those that consult no fitted model are the same in every resample."""
        return (
            self._assignments(*(self.consulted or consulted))
            if self.request.regimes and self.request.regimes.consults_models
            else self._fixed
        )

    @cached_property
    def _fixed(self) -> Cache[Assignments]:
        return self._assignments()

    def _assignments(self, *consulted: Propensities) -> Cache[Assignments]:
        regimes = self.regimes

        def assign(regime: int) -> Assignments:
            assert regimes is not None
            return regimes.assign(regime, *consulted)

        return Cache(assign, lambda assignments: assignments.size, self.nodes.layout.budget)

    def before(self, step: int) -> "Model":
        """The same model over regimes, of the earlier times alone."""
        assert self.request.regimes is not None
        entries = self.entries.before(step)
        structure = RegimeStructure(self.request, self.request.regimes, entries, self.scope)
        return replace(self, entries=entries, structure=structure)
