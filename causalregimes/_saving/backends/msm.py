"""A saved marginal structural model, over regimes or over histories, and a saved Cox model."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from causalregimes._core.caching import cached_property
from causalregimes._core.errors import CausalRegimesError, OptionError
from causalregimes._core.partitions import NeedsAllRows, together
from causalregimes._fitting.capabilities.methods import MSM
from causalregimes._msm.cox import CoxResults
from causalregimes._msm.fit import MSMFit
from causalregimes._msm.model import Model
from causalregimes._msm.report.estimate_plots import Captions
from causalregimes._msm.report.results import MSMResults
from causalregimes._msm.request import MSMRequest
from causalregimes._msm.structure.covariates import PURPOSE
from causalregimes._msm.structure.offsets import refuse_row_offsets
from causalregimes._msm.structure.over_histories import HistoryStructure
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.entries import Entries
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._panel.trials import Trials
from causalregimes._regimes.rules.options import RegimeList
from causalregimes._saving.backends import counts, structures
from causalregimes._saving.backends.means import read_means, write_means
from causalregimes._saving.backends.shared import Loaded, require_large_groups, serving, write_shared, writer_for
from causalregimes._saving.content.designs import read_design, write_design
from causalregimes._saving.content.stand_ins import refuse, stand_in
from causalregimes._saving.content.values import Field, Json, numbers


def write_msm(res: MSMResults, min_count: int | None) -> dict[str, Json]:
    require_large_groups(res, lambda fit: [fit.model.structure.design], min_count)
    model = res._fit.model
    structure, entries, follow_up, panel = model.structure, model.entries, model.follow_up, model.panel
    writer = writer_for(res, {*entries.names - panel.names, *getattr(structure, "_table", ())})
    design, family = write_design(structure.design, writer), structures.write_family(res._fit.family, writer)
    sums = res._ask(partial(_sums, res.nobs, min_count, writer.needs_the_user))
    msm = {
        "outcome": {
            "kind": follow_up.kind,
            "is_binary": follow_up.is_binary,
            "has_competing_event": follow_up.competing is not None,
            "rows": list(map(int, follow_up.measured)),
            "chosen_rows": list(map(int, follow_up.chosen)),
            "times": entries.n_times if entries.has_results else None,
            "row_offsets": [structure.design.terms.factors.index(offset) for offset in entries.row_offsets],
            "row_days": res._captions.axis.row_days,
        },
        "trials": {"rows": list(map(int, entries.followups)), "chosen_rows": list(map(int, entries.chosen))}
        if isinstance(entries, Trials)
        else None,
        "family": family,
        "design": design,
        "has_regimes": model.request.regimes is not None,
        **sums,
        "counts": counts.write_counts(res, sums["counts"], min_count),
        "mc_error": None if (errors := res._fit.monte_carlo_error) is None else numbers(errors),
    }
    shortest = panel.layout.lengths[follow_up.finished].min() if follow_up.kind == "end" else None
    return write_shared(res, writer, min_count, shortest) | {"msm": msm}


def _sums(n_subjects: int, min_count: int | None, needs_the_user: bool, res: MSMResults) -> dict[str, Any]:
    """All that takes the subjects. A fit to a Dask frame asks its partitions for it."""
    model, n_listed, changes = res._fit.model, None, None
    structure, has_means = model.structure, model.entries.has_results and not model.is_cox
    regimes: list[Any] = [] if isinstance(structure, HistoryStructure) else list(structure.regimes)
    if isinstance(structure, HistoryStructure) and has_means:
        with suppress(OptionError):  # several treatments may make no one history
            (regimes, n_listed), changes = _histories(res, structure, n_subjects), structures.changes_of(structure)
    averaged = regimes if has_means else []
    jobs: list[Any] = [
        partial(write_means, res._means, averaged, min_count, needs_the_user),
        partial(counts.counts_of, res, averaged, min_count),
        lambda: counts.write_sizes(res, regimes, min_count) if has_means else None,
        partial(_for_e_values, res, min_count),
    ]
    means, by_time, sizes, for_e_values = together(jobs)
    described = structures.write_structure(structure, regimes, n_listed, changes)
    described["standardised_to"] = res._fit.weights.people
    return {**described, **means, "counts": by_time, "effective_sizes": sizes, **for_e_values}


def _histories(res: MSMResults, structure: HistoryStructure, n_subjects: int) -> tuple[list[Any], int | None]:
    """Those to save, and how many of them are the observed ones, if these are saved."""
    seen = []
    with suppress(CausalRegimesError, NeedsAllRows):
        seen = res._listed()[0]
    histories, is_listed = structures.kept_histories(structure, seen, n_subjects)
    usable = list(filter(partial(_has_terms, structure), histories))
    return usable, len(seen) if is_listed and usable[: len(seen)] == seen else None


def _has_terms(structure: HistoryStructure, history: Any) -> bool:
    """A history that nobody took may give a factor a level that it never had."""
    try:
        structure.x(history)
    except CausalRegimesError:
        return False
    return True


def _for_e_values(res: MSMResults, min_count: int | None) -> dict[str, Json]:
    """Under min_count=, the share with the event is only said to be above or below that of a rare one."""
    from causalregimes._results.e_values import RARE

    follow_up, entries = res._fit.model.follow_up, res._fit.model.entries
    share = res._share_with_event() if follow_up.kind == "hazard" else None

    def spread(position: int) -> float | None:
        with suppress(OptionError):
            return res._spread(position)
        return None

    n_times = entries.n_times if entries.has_results and not follow_up.is_binary else 0
    return {
        "share_with_event": float(share >= RARE) if min_count and share is not None else share,
        "outcome_sd": together(partial(spread, at) for at in range(n_times)),
    }


@serving(
    *("predict", "optimal", "regime_means", "_regime_means", "contrast", "_contrast", "_contrast_curves"),
    *("rmst", "_rmst", "curves", "_curves", "_few_compared", "_tabled", "_numbers_at_risk"),
)
class LoadedMSMResults(Loaded, MSMResults):
    """A marginal structural model that was read from a file."""

    def __init__(self, saved: Field, functions: Mapping[str, Any]) -> None:
        super().__init__(saved, functions)
        own, width, table = saved["msm"], len(self._names), None
        entries = self._read_entries(own)
        if own["over"].text() == "regimes":
            table = own["regimes"]["index"].frame(own["regimes"]["count"].whole())
        reader = self._reader({*entries.names, *(() if table is None else table.columns)})
        design = read_design(own["design"], reader, self._parsed.structure[0].place, PURPOSE)
        is_cox = self._parsed.response.form == "Surv"  # its design has an intercept, which has no coefficient
        own["design"].require(is_cox or design.names == self._names, "of a column for each coefficient")
        factors = design.terms.factors
        vars(entries)["row_offsets"] = tuple(factors[at.whole(len(factors))] for at in own["outcome"]["row_offsets"])
        structure, regimes = structures.read_structure(own, design, entries, table)
        family = structures.read_family(own["family"], reader)
        request = stand_in(
            MSMRequest,
            formula=self._parsed,
            capabilities=MSM.method(saved["method"].choice([method.name for method in MSM.methods])),
            regimes=stand_in(RegimeList) if own["has_regimes"].flag() else None,
        )
        model = stand_in(Model, request=request, entries=entries, structure=structure)
        n_times = entries.n_times if entries.has_results else 0
        sizes = counts.read_sizes(own["effective_sizes"], width, (len(regimes), n_times))
        self._fit = stand_in(
            MSMFit,
            weights=counts.read_weights(own, model, regimes, sizes.overlap),
            panel=self._panel,
            family=family,
            params=self._params,
            effective_sizes=sizes,
            monte_carlo_error=own["mc_error"].maybe(lambda errors: errors.array(width)),
        )
        vars(self)["_means"] = read_means(own, self._fit, self._inference, self._cov_root, regimes)
        self._row_days, self._share = (
            own["outcome"]["row_days"].maybe(Field.number),
            own["share_with_event"].maybe(Field.number),
        )
        self._spreads = [spread.maybe(Field.number) for spread in own["outcome_sd"]]

    def _read_entries(self, saved: Field) -> Entries:
        outcome, panel, layout = saved["outcome"], self._panel, self._panel.layout

        def steps(part: Field) -> list[list[int]]:
            part["rows"].require(part["rows"].labels(), "one row or more")
            return [[step.whole(layout.n_steps) for step in part[name]] for name in ("rows", "chosen_rows")]

        measured, chosen = steps(outcome)
        follow_up = stand_in(
            FollowUp,
            panel=panel,
            kind=outcome["kind"].choice(("end", "repeated", "hazard", "risk")),
            is_binary=outcome["is_binary"].flag(),
            competing=np.zeros(0, bool) if outcome["has_competing_event"].flag() else None,
            measured=measured,
            chosen=chosen,
            finished=np.ones(2, bool),
        )
        taken = np.concatenate([panel.column(name, panel.rows_of(name)).data for name in panel.treatment_columns])
        decisions = stand_in(Decisions, panel=panel, made=np.zeros(layout.n_rows, bool), taken=taken)
        given: dict[str, Any] = {"follow_up": follow_up, "decisions": decisions, "rows": np.arange(2)}
        if saved["trials"]:
            followups, chosen = steps(saved["trials"])
            return stand_in(Trials, **given, followups=followups, chosen=chosen)
        entries = stand_in(_Entries, **given)
        if entries.shares_times or outcome["times"]:
            steps_at = follow_up.horizons if entries.shares_times else range(outcome["times"].whole(layout.n_steps + 1))
            entries.rows_at_times = layout.offsets[list(steps_at)]
        return entries

    @cached_property
    def _captions(self) -> Captions:
        captions = Captions.of(self._fit.model)
        return replace(captions, axis=replace(captions.axis, row_days=self._row_days))

    def _with_means(self) -> Any:
        """The structure, unless the original fit gave no means either."""
        refuse_row_offsets(entries := self._structure.entries)
        if not entries.has_results:
            self._panel.common_times("A result at each time")
        return self._structure

    def _named(self, names: list[Any]) -> list[Any]:
        self._with_means()
        return super()._named(names)

    def _listed(self) -> Any:
        if isinstance(structure := self._with_means(), HistoryStructure) and "regimes" not in vars(structure):
            structure._require_levels()
            refuse("So many observed histories are those of single subjects.", "Name some in curves() or contrast().")
        return super()._listed()

    def _share_with_event(self) -> float:
        return refuse() if self._share is None else self._share

    def _spread(self, position: int) -> float:
        if (spread := self._spreads[position]) is None:
            raise OptionError("The outcomes that are seen at that time have no spread. Give sd=, or another time=.")
        return spread

    @property
    def _weighting(self) -> NoReturn:
        refuse("A plot of the weights or the propensity scores needs the subjects' rows.")

    def _path_of(self, *_: Any) -> NoReturn:
        refuse("A sensitivity analysis needs the subjects' rows.")


class LoadedCoxResults(LoadedMSMResults, CoxResults):
    """A marginal structural Cox model that was read from a file."""


class _Entries(Entries):
    rows_at_times: Any

    @property
    def _time_rows(self) -> Any:
        if not self.has_results:
            self.panel.common_times("A result at each time")
        return self.rows_at_times
