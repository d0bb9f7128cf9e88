"""A marginal structural model's terms with its regimes or histories, its times and its link."""

from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.errors import CausalRegimesError
from causalregimes._core.partitions import together, total
from causalregimes._formula.design import Design, reading_only
from causalregimes._formula.names import uses_of
from causalregimes._formula.values import Value, from_series
from causalregimes._inference.families import Family
from causalregimes._msm.structure.as_treated.structure import AsTreatedStructure
from causalregimes._msm.structure.as_treated.terms import Reads
from causalregimes._msm.structure.combined import Combined
from causalregimes._msm.structure.covariates import Cells
from causalregimes._msm.structure.over_histories import History, HistoryStructure
from causalregimes._msm.structure.over_regimes import RegimeStructure
from causalregimes._msm.structure.working_model import Structure
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.entries import Entries
from causalregimes._panel.imposed import entry_lags
from causalregimes._regimes.rules.options import RegimeList
from causalregimes._saving.backends.mixtures import without_covariates
from causalregimes._saving.content.examples import round_values, write_example
from causalregimes._saving.content.expressions import Reader, Writer
from causalregimes._saving.content.stand_ins import refuse, stand_in
from causalregimes._saving.content.values import Field, Json, columns, label

_MOST_POSSIBLE, _MOST_SEEN, _ALWAYS_FEW, _SUBJECTS_PER_HISTORY = 256, 128, 16, 10
_MOST_CHANGES = 48
_CANONICAL = {"gaussian": "identity", "binomial": "logit", "poisson": "log"}
_LINKS = (
    *("Logit", "Probit", "CLogLog", "LogLog", "Cauchy", "Log", "LogC", "Identity", "Sqrt", "InversePower"),
    *("InverseSquared", "Power", "NegativeBinomial"),
)
_PARAMETERS = {"power": "power", "negativebinomial": "alpha"}


def write_family(family: Family, writer: Writer) -> Json:
    link = getattr(family.statsmodels_family, "link", None)
    is_known = family.link_name in map(str.lower, _LINKS) and type(link).__module__.startswith("statsmodels.")
    if is_own := link is not None and not is_known:
        writer.functions["link"] = None
        writer.examples += write_example("link", link, [np.linspace(-3, 3, 13)], method="inverse")
    parameter = (
        float(getattr(link, _PARAMETERS[family.link_name])) if is_known and family.link_name in _PARAMETERS else None
    )
    return {"name": family.name, "link": family.link_name, "parameter": parameter, "is_own_link": is_own}


def read_family(saved: Field, reader: Reader) -> Family:
    name, link = saved["name"].text(), saved["link"].text()
    if saved["is_own_link"].flag():
        own = SimpleNamespace(**{method: reader.member("link", method) for method in ("inverse", "inverse_deriv")})
        return Family(name, link, SimpleNamespace(link=own))
    if _CANONICAL.get(name) == link:
        return Family(name, link)
    from statsmodels.genmod.families import links

    kind = getattr(links, (known := {name.lower(): name for name in _LINKS})[saved["link"].choice(known)])
    return Family(
        name, link, SimpleNamespace(link=kind(saved["parameter"].number()) if link in _PARAMETERS else kind())
    )


def kept_histories(structure: HistoryStructure, seen: list[History], n_subjects: int) -> tuple[list[History], bool]:
    """The usual histories, after those that were `seen` unless those are so many that each may be one subject's. It
    also says whether they are kept."""
    coding, steps = structure.treatment_at(0).coding, structure.n_steps - structure.lead
    is_few = len(seen) <= min(_MOST_SEEN, n_subjects / _SUBJECTS_PER_HISTORY)
    most = min(_MOST_POSSIBLE, max(_ALWAYS_FEW, n_subjects / 2))
    is_kept = bool(seen and coding and (is_few or len(coding.labels) ** steps <= most))
    histories = dict.fromkeys(seen if is_kept else ())
    for history in _usual_histories(structure, steps):
        with suppress(CausalRegimesError):  # another stage has other levels
            histories[structure.resolve(history)] = None
    return list(histories), is_kept


def _usual_histories(structure: HistoryStructure, steps: int) -> list[Any]:
    """Each level throughout. Where covariates may keep other means from being computed later, also the round doses
    throughout, and each history that starts or stops a treatment once."""
    treatment = structure.treatment_at(0)
    levels: list[Any] = list(treatment.coding.labels) if treatment.coding else [0, 1]
    if not structure.covariates:
        return levels
    pairs = [(levels[0], level) for level in levels[1:]]
    if not treatment.coding and len(structure.row) == 1:
        doses = total("the range of the doses", partial(_extremes, structure.decisions.taken), np.union1d)
        levels += (round_doses := round_values(doses).tolist())
        pairs = [(round_doses[len(round_doses) // 3], round_doses[2 * len(round_doses) // 3])]
    changes = [[a] * k + [b] * (steps - k) for pair in pairs for a, b in (pair, pair[::-1]) for k in range(1, steps)]
    return levels + changes if len(changes) <= _MOST_CHANGES else levels


def _extremes(doses: Any) -> Any:
    known = doses[np.isfinite(doses)]
    return np.array([known.min(), known.max()]) if len(known) else known


def changes_of(structure: HistoryStructure) -> list[list[History]] | None:
    """On each row after the lead, the pairs of the level before and the level taken. The first row has no pairs."""
    if not all(treatment.coding for treatment in structure.panel.treatments.values()):
        return None
    sizes, lead = structure.panel.layout.sizes, structure.lead
    return together(
        partial(structure.distinct_paths, np.arange(sizes[k]), max(k - 1, lead), k + 1) for k in range(lead, len(sizes))
    )


def write_structure(structure: Structure, regimes: list[Any], n_listed: int | None, changes: Any) -> dict[str, Json]:
    shared = {"covariates": list(structure.covariates), "newdata_columns": list(structure.people().columns)}
    if isinstance(structure, RegimeStructure):
        return shared | {"over": "regimes", "regimes": {"count": len(regimes), "index": columns(structure.index())}}
    assert isinstance(structure, HistoryStructure)
    lead, is_combined = structure.lead, len(structure.row) > 1
    histories = [[structure.treatment_at(lead + k).label(a) for k, a in enumerate(path)] for path in regimes]
    has_decisions = all(decisions.made.all() for decisions in structure.row) if is_combined else True
    return shared | {
        "over": "as treated" if isinstance(structure, AsTreatedStructure) else "histories",
        "histories": {
            "first_decision": lead,
            "can_be_named": bool(has_decisions),
            "saved": label(histories),
            "observed": n_listed,
            "changes": changes and [list(map(list, pairs)) for pairs in changes],
        },
    }


class _Saved(Structure):
    """Its one cell stands for none: the means come from `SavedMeans`."""

    columns: list[str]
    bare: Structure | None
    """The same with 1 for every covariate's factor, if the terms allow that."""

    def people(self) -> pd.DataFrame:
        return pd.DataFrame(columns=self.columns)

    def x(self, regime: Any, people: pd.DataFrame | None = None) -> Any:
        return refuse() if people is None else super().x(regime, people)  # type: ignore[safe-super]


class _Regimes(_Saved, RegimeStructure):
    pass


class _Histories(_Saved, HistoryStructure):
    pass


class _AsTreated(_Saved, AsTreatedStructure):
    pass


def read_structure(saved: Field, design: Design, entries: Entries, table: pd.DataFrame | None) -> tuple[Any, list[Any]]:
    """The structure, and the regimes or histories for which the file has counts and means."""
    given: dict[str, Any] = {"panel": entries.panel, "entries": entries, "scope": design.scope}
    given |= {"covariates": saved["covariates"].texts(), "columns": saved["newdata_columns"].texts()}
    known = {*entries.names, *entries.panel.names, *(() if table is None else table.columns)}
    bare = without_covariates(design, given["columns"], known)
    none: dict[str, Any] = {"covariates": [], "columns": []}
    if table is not None:
        given["bare"] = bare and _over_regimes(bare, entries, table, given | none)
        return (structure := _over_regimes(design, entries, table, given)), structure.regimes
    part, panel = saved["histories"], entries.panel
    given |= {"decisions": entries.decisions, "row": [entries.decisions] * max(len(panel.joint_treatments), 1)}
    given |= {"lead": (lead := part["first_decision"].whole(panel.layout.n_steps))}
    if len(given["row"]) == 1:
        given["combined"] = None
    elif part["can_be_named"].flag() and all(treatment.coding for treatment in panel.treatments.values()):
        one = {"made": np.ones(1, bool), "codes": np.zeros(1, int)}
        given["combined"] = Combined.of([stand_in(Decisions, panel=panel.focused(n), **one) for n in panel.decided])
    if part["changes"]:
        given["paths"] = paths = _paths([pairs.array(None, None) for pairs in part["changes"]], lead)
        part["changes"].require(len(paths) == panel.layout.n_steps or not panel.shares_times, "given for each row")
    if saved["over"].choice(("histories", "as treated")) == "histories":
        reads_past = lead or any(entry_lags(panel).values())
        given["bare"] = _over_histories(bare, entries, given | none) if bare and not reads_past else None
        structure = _over_histories(design, entries, given)
    else:
        structure = _as_treated(design, entries, given | {"bare": None})
    histories = [
        tuple(structure.treatment_at(lead + k).number(level) for k, level in enumerate(path.labels()))
        for path in part["saved"]
    ]
    part["saved"].require(all(0 < len(path) <= structure.n_steps - lead for path in histories), "whole histories")
    if part["observed"]:
        vars(structure)["regimes"] = histories[: part["observed"].whole(len(histories) + 1)]
    return structure, histories


def _paths(changes: list[Any], lead: int) -> Any:
    """Steps by invented subjects, each of whom shows one pair of levels."""
    blocks = []
    for k, pairs in enumerate(changes, lead):
        blocks.append(np.full((lead + len(changes), len(pairs)), np.nan))
        blocks[-1][k + 1 - pairs.shape[1] : k + 1] = pairs.T
    return np.hstack(blocks)


def _over_regimes(design: Design, entries: Entries, table: pd.DataFrame, given: dict[str, Any]) -> Any:
    index = {name: Value(from_series(table[name], name).data) for name in table.columns}
    known, alike = {*entries.names, *index}, {*index, *filter(None, [entries.time])}
    design = design.sharing(reading_only(design.terms, alike, known))
    unshared = [factor for factor in design.terms.factors if factor not in design.shared]
    return stand_in(
        _Regimes,
        **given,
        design=design,
        _time=entries.time,
        _table=table,
        _regimes=_values(table),
        _columns=index,
        _known=known,
        _non_covariates=alike | (entries.names - entries.panel.names),
        _trial=[name for name in given["columns"] if name not in given["covariates"]],
        _mixed={use.column for use in uses_of(unshared, known)} & alike,
        _cells=Cells(np.zeros(1, int), np.zeros(1, int)),
    )


def _values(table: pd.DataFrame) -> list[dict[str, Any]]:
    return RegimeList([None] * len(table), table, (), (), "").values  # type: ignore[list-item]


def _over_histories(design: Design, entries: Entries, given: dict[str, Any]) -> Any:
    """No factor is shared, so each time's loadings are the identity."""
    loadings = np.broadcast_to(np.eye(len(design.columns)), (len(entries.horizons), *[len(design.columns)] * 2))
    uses = uses_of(design.terms.factors, entries.panel.names)
    return stand_in(_Histories, **given, design=design, _uses=uses, _loadings=loadings)


def _as_treated(design: Design, entries: Entries, given: dict[str, Any]) -> Any:
    reads, factors = Reads(entries.panel), design.terms.factors
    covariates = [name for name in given["columns"] if name in given["covariates"]]
    return stand_in(
        _AsTreated,
        **given,
        design=design,
        _common=design.sharing([factor for factor in factors if reads.is_common(factor)]),
        _reads=reads,
        _uses=set().union(*map(reads.of, factors)),
        _columns=covariates,
        _trial=[name for name in given["columns"] if name not in covariates],
        _fixed=dict.fromkeys(filter(reads.is_fixed, factors)),
    )
