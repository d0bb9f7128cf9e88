"""The coefficients of the nuisance models, as far as they are few and name nobody."""

import re
from collections.abc import Iterator, Mapping
from itertools import islice

import numpy as np

from causalregimes._core.errors import first_few, suggestion
from causalregimes._inference.variance.sample import Sample
from causalregimes._models.report import Report
from causalregimes._results.base import Results
from causalregimes._results.nuisance import NuisanceResults
from causalregimes._saving.content.stand_ins import refuse
from causalregimes._saving.content.values import Field, Json, numbers, triangle

_MOST_MODELS, _MOST_TERMS, _ROWS_PER_TERM = 12, 40, 10
_KEPT = ("treat", "censor", "numer")


def write_models(res: Results) -> Json:
    """One whose terms read the id or the cluster would have a coefficient for each of them, by name."""
    models, kept = res.models, []
    private = [re.escape(name) for name in (res._options["id"], res._options["cluster"]) if name is not None]
    for name in islice((name for name in models if name.startswith(_KEPT)), _MOST_MODELS):
        report = (model := models[name])._report
        terms = [*report.names, *report.aliased]
        is_named = any(re.search(rf"(?<![\w.]){column}(?!\w)", term) for column in private for term in terms)
        if not is_named and len(terms) <= min(_MOST_TERMS, min(report.n_rows, res.nobs) / _ROWS_PER_TERM):
            words = {"name": name, "kind": report.kind, "formula": report.formula, "rows": int(report.n_rows)}
            estimates = {"terms": report.names, "estimates": numbers(report.params), "covariance": triangle(model._cov)}
            kept.append(words | estimates | {"aliased": report.aliased})
    return kept


class SavedModels(Mapping[str, NuisanceResults]):
    def __init__(self, saved: Field, is_clustered: bool) -> None:
        self._models = {item["name"].text(): _read_model(item, is_clustered) for item in saved}

    def __getitem__(self, name: str) -> NuisanceResults:
        if name not in self._models:
            raise KeyError(
                f"The saved fit has no model {name!r}.{suggestion(str(name), self)} It keeps only small models of "
                f"treatment and censoring, and none under min_count=. Here they are: {first_few(self, 12) or 'none'}."
            )
        return self._models[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._models)

    def __len__(self) -> int:
        return len(self._models)

    def __repr__(self) -> str:
        return f"<{len(self)} saved models: {first_few(self, 12)}>"


def _read_model(saved: Field, is_clustered: bool) -> NuisanceResults:
    names = saved["terms"].texts()
    report = Report(
        kind=saved["kind"].text(),
        formula=saved["formula"].text(),
        n_rows=saved["rows"].whole(),
        names=names,
        params=saved["estimates"].array(len(names)),
        aliased=saved["aliased"].texts(),
        influence=refuse,
    )
    model = NuisanceResults(saved["name"].text(), report, Sample(np.ones(1), np.zeros(1, int), is_clustered))
    vars(model)["_cov"] = saved["covariance"].symmetric(len(names))
    return model
