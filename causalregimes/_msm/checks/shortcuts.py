"""Two shortcuts that bias an estimate only in some data, and are judged against its standard errors.

Each is a warning if doing without it moves an effect by more than a standard error, and that is beyond chance.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError
from causalregimes._core.findings.finding import Findings
from causalregimes._inference.variance.sample import Sample
from causalregimes._msm.fit import MSMFit
from causalregimes._msm.report.term_roles import term_roles
from causalregimes._panel.usage import columns_of

_LEVEL = 0.002
_LEAST_CUT = 0.005  # of the whole weight


def check_shortcuts(fit: MSMFit, influence: Array, sample: Sample, findings: Findings) -> None:
    model = fit.model
    if model.request.method != "ipw" or model.is_cox:
        return
    freezes_weights = model.follow_up.kind == "risk" and model.subgroups is None and model.nodes.layout.n_steps > 1
    is_capped = freezes_weights and np.isfinite(fit.weights.cap.value) and not findings.named("heavy-truncation")
    if not (is_capped or model.additive):
        return
    errors = np.linalg.norm(sample.shares(influence), axis=1)
    errors[~(errors > 1e-8 * errors.max())] = np.inf
    if is_capped:
        _check_cap(fit, errors, sample, findings)
    if model.additive:
        is_effect = np.isin(fit.names, term_roles(model, fit.names).effects)
        if _leaves_confounding(fit, model.additive.fields["columns"], np.where(is_effect, errors, np.inf), sample):
            findings.extend([model.additive])


def _check_cap(fit: MSMFit, errors: Array, sample: Sample, findings: Findings) -> None:
    """Unless a risk is a product limit, a cap cuts the survivors' weights more than those that stopped at an event."""
    model, cap = fit.model, fit.weights.cap.value
    final = np.concatenate([weights for _, (_, weights) in fit.weights.reported.final()])
    if np.maximum(final - cap, 0).sum() <= _LEAST_CUT * final.sum():
        return
    with suppress(EstimationError):
        uncapped = type(fit)(replace(model, request=replace(model.request, truncation=None)), fit.sampling, fit)
        if not (moves := np.abs(uncapped.params - fit.params) / errors).max() > 1:
            return
        noise = np.linalg.norm(sample.shares(uncapped.influence(True) - fit.influence(True)), axis=1)
        moves *= np.abs(uncapped.params - fit.params) > -scipy.special.ndtri(_LEVEL / (2 * len(moves))) * noise
        if moves[term := int(moves.argmax())] > 1:
            findings.add(
                "truncated-risk", term=fit.names[term], capped=fit.params[term], uncapped=uncapped.params[term]
            )


class _Equations(NamedTuple):
    """Some entries' part in the equations of the larger model. Its terms are `loading` times `x`."""

    subjects: Array
    loading: Array
    x: Array
    residuals: Array
    slopes: Array


def _leaves_confounding(fit: MSMFit, confounders: Sequence[str], errors: Array, sample: Sample) -> bool:
    """By one Newton step towards a model that also has each confounder's terms times time, and by its score test."""
    names, n_terms = fit.panel.names, len(fit.params)
    read = [columns_of([factor for factor, _ in parts], names) for parts in fit.model.structure.design.parts]
    crossed = [k for k, columns in enumerate(read) if columns and columns <= set(confounders)]
    information, scores = np.zeros((n_terms + len(crossed),) * 2), np.zeros(len(crossed))
    for subjects, loading, x, residuals, slopes in _with_time(fit, crossed) if crossed else ():
        information += loading @ (x * (slopes * fit.sampling[subjects]) @ x.T) @ loading.T
        scores += loading[n_terms:] @ (x @ (residuals * fit.sampling[subjects]))
    if not (crossed and np.isfinite(information).all()):
        return False
    scale = 1 / np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1))
    step = (np.linalg.pinv(information * np.outer(scale, scale), hermitian=True) * np.outer(scale, scale))[:, n_terms:]
    if not (np.abs(step[:n_terms] @ scores) / errors).max() > 1:
        return False
    influence = np.zeros((len(crossed), len(fit.sampling)))
    for subjects, loading, x, residuals, _ in _with_time(fit, crossed):
        np.add.at(influence.T, subjects, (step.T @ loading @ x * residuals).T)
    added = step[n_terms:] @ scores
    return bool(scipy.special.chdtrc(len(added), added @ np.linalg.pinv(sample.covariance(influence)) @ added) < _LEVEL)


def _with_time(fit: MSMFit, crossed: list[int]) -> Iterator[_Equations]:
    working, family, n_added = fit.weights.working, fit.family, len(crossed)
    middle = np.mean(working.entries.horizons)
    for part in fit.estimator.contributions():
        terms, h, cells = working.at(part.regime, part.horizon, part.subjects)
        eta, (loading, x) = terms.predict(fit.params), terms.free(len(fit.params))
        with np.errstate(all="ignore"):
            gain = np.nan_to_num(h * family.gain(eta) * np.ones(len(eta)))[cells]
        larger = np.pad(loading, (0, n_added))
        larger[-n_added:, -n_added:] = np.eye(n_added)
        yield _Equations(
            working.entries.subjects[part.subjects],
            larger,
            np.vstack([x, loading[crossed] @ x * (part.horizon - middle)])[:, cells],
            gain * (part.total - part.weight * family.mean(eta)[cells]),
            gain * part.weight * family.slope(eta)[cells],
        )
