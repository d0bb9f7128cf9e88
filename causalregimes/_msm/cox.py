"""The marginal structural Cox model: Hernán, Brumback and Robins (2000). Each row has its stabilised weight W_t."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError, OptionError
from causalregimes._inference.conditioning import Conditioner
from causalregimes._inference.cox import fit_conditioned_cox, fit_cox
from causalregimes._inference.newton import NoSolution
from causalregimes._inference.projection import Aliased, Projection
from causalregimes._inference.staggered import widened
from causalregimes._models.influence import Influence
from causalregimes._models.matrix import positions_by_step
from causalregimes._msm.fit import MSMFit
from causalregimes._msm.report.results import MSMResults
from causalregimes._msm.structure.over_histories import HistoryStructure
from causalregimes._panel.follow_up.intervals import Intervals
from causalregimes._panel.nodes import Kind
from causalregimes._results.fit import Description


class MarginalCoxFit(MSMFit):
    def _solve(self, original: MSMFit | None = None) -> None:
        structure, intervals, self.source = self.model.structure, self.model.follow_up, None
        assert isinstance(structure, HistoryStructure) and isinstance(intervals, Intervals)
        rows, names = structure.rows, structure.design.names
        kept = [place for place, name in enumerate(names) if structure.design.parts[place]]
        wide, sampling = structure.structured, self.sampling[self.panel.layout.subject[rows]]
        aliasing = original.projection.aliasing if original else None
        if self.model.request.allows_aliased:
            if not original:
                is_used = self.weights.observed.greatest[rows] * sampling > 0
                aliasing = Conditioner.of(structure.matrix()[: len(names), is_used])
            wide, kept = None, [place for place in kept if aliasing and aliasing.kept[place]]
        x = wide.x[1:] if wide else structure.matrix()[kept]
        offset = structure.matrix()[len(names) :].sum(axis=0) if structure.design.n_offsets else np.zeros(len(rows))
        if original:  # nobody asks for a refit's influence, so it leaves out those without a weight
            x, offset, rows, sampling = (v.compress(sampling > 0, axis=-1) for v in (x, offset, rows, sampling))
        self.names, self._rows = [names[place] for place in kept], rows
        self._weights = self.weights.observed.greatest[rows]
        weights = np.minimum(self._weights, self.weights.cap.value) * sampling
        if not (events := self.model.follow_up.values[rows] == 1)[weights > 0].any():
            raise EstimationError(
                "No event has a weight, so there is no hazard to model. Check the event and weights=."
            )
        try:
            warm = original.params if original and not original.projection.diverged else None
            given = intervals.starts[rows], intervals.stops[rows], events, weights, warm, offset
            if wide and not wide.conditioner.kept.all():
                raise Aliased(int(np.argmin(wide.conditioner.kept)) - 1)
            cox = fit_conditioned_cox(x, wide.conditioner.transform[1:, 1:], *given) if wide else fit_cox(x, *given)
        except Aliased as error:
            raise EstimationError(
                f"In the Cox model, '{self.names[error.args[0]]}' is aliased: among those at risk at one time it is "
                "constant, or a combination of the terms before it. The baseline hazard holds time and the intercept, "
                "so remove it."
            ) from None
        except NoSolution:
            raise EstimationError("The Cox model did not converge. Use fewer terms, or truncate=.") from None
        self.projection = Projection(cox.params, cox.bread, cox.diverged, None, aliasing)
        if not original:
            self._cox = cox

    def influence(self, include_nuisance: bool) -> Array:
        """A row's term is proportional to its W, so it is its own slope in log W, unless W is at the cap."""
        layout, cap = self.panel.layout, self.weights.cap.value
        into = Influence(self.weights.fits, len(self.params), layout.n_subjects)
        residuals, steps = self._cox.find_residuals(), positions_by_step(self._rows, layout)
        onwards, ratio = np.zeros_like(into.terms), self.weights.observed.product(0)
        for node in reversed(list(self.model.nodes)):
            if node.kind is not Kind.OUTCOME:
                if include_nuisance:
                    into.add_slopes(onwards[:, : node.size], ratio.ratio_scores(node))
            elif at := steps.get(node.step):
                weights, subjects = self._weights[at], self._rows[at] - node.rows.start
                terms = widened(residuals(at) * np.minimum(weights, cap), subjects, node.size)
                into.terms[:, : node.size] += terms
                onwards[:, : node.size] += terms * widened(
                    self.sampling[subjects] * (weights < cap), subjects, node.size
                )
        return into.total(self.projection.bread @ np.linalg.inv(self._cox.transform))

    @property
    def monte_carlo_error(self) -> None:
        return None

    def describe(self) -> Description:
        description = super().describe()
        facts = {name: text for name, text in description.facts.items() if name != "Family"}
        facts |= {"Coefficients": "log hazard ratios; ties by Efron's method"}
        return replace(description, title="Marginal structural Cox model", facts=facts)


class CoxResults(MSMResults):
    """A fitted marginal structural Cox model. `tidy(exponentiate=True)` gives its hazard ratios."""

    @property
    def _structure(self) -> NoReturn:
        raise OptionError(
            "A Cox model gives hazard ratios, by tidy(exponentiate=True), and no means, risks or curves. For those, "
            "use rows of equal length, with hazard() or risk() on the left."
        )
