"""The range in which the best dose is sought: the user's, or else that of the sample, whose ends are random."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._models.effects import Doses
from causalregimes._snmm.analyses.advice import fitted_blips
from causalregimes._snmm.fit import SNMMFit
from causalregimes._snmm.model import SNMMProblem

_FEW = 5  # extreme doses whose spacing shows how far the most extreme could have fallen
_SHARE = 0.5  # of the standard error; an error of this size that is left out makes it a tenth too small


def read_doses(doses: Any) -> Doses | None:
    if doses is None:
        return None
    ends = np.asarray(doses if isinstance(doses, tuple | list | np.ndarray) and all(map(np.isscalar, doses)) else ())
    if ends.shape != (2,) or ends.dtype.kind not in "iuf" or not -np.inf < ends[0] < ends[1] < np.inf:
        raise OptionError(f"doses={doses!r} must be two finite numbers, (low, high), with low below high.")
    return Doses(float(ends[0]), float(ends[1]))


def check_doses(problem: SNMMProblem, findings: Findings) -> None:
    """A range that is given must be of use, and near the doses that were taken."""
    if (doses := problem.request.doses) is None:
        return
    if not (blips := [blip for blip in problem.blips if blip.effect.options == doses]):
        raise OptionError("doses= applies only to a dose, and this treatment has levels. Remove it.")
    if not problem.request.optimal and np.ptp(problem.panel.layout.step[problem.decisions.made]):
        raise OptionError("With optimal=False over several stages no best dose is sought. Remove doses=.")
    findings.add("dose-range", low=doses.low, high=doses.high)
    for blip in blips:
        taken = problem.decisions.taken[blip.part.rows]
        if max(taken.min() - doses.low, doses.high - taken.max()) > np.ptp(taken) / 2:
            findings.add("wide-dose-range", treatment=blip.effect.treatment.name, low=taken.min(), high=taken.max())


def check_extremes(fit: SNMMFit, cov: Array, error: float, findings: Findings) -> None:
    """Warns if the value moves with the sample's extreme doses by much of its standard `error`."""
    request = fit.problem.request
    moves = list(_moves(fit, cov)) if request.optimal and request.doses is None else []
    if (size := np.linalg.norm([move for move, _ in moves])) > _SHARE * error:
        findings.add("best-dose-at-extreme", dose=max(moves)[1], change=size, error=error)


def _moves(fit: SNMMFit, cov: Array) -> Iterator[tuple[float, str]]:
    """The change in the value as each end of each range moves out by its own spread.

    The k-th gap between the most extreme doses, times k, estimates that spread. It is 0 where many share the extreme.
    """
    on_regrets = fit.sampling * fit.scale.slope(fit.outcome * fit.censoring.onwards[: len(fit.sampling)])
    for fitted in fitted_blips(fit, cov):
        effect, rows = fitted.blip.effect, fitted.blip.part.rows
        if not isinstance(doses := effect.options, Doses):
            continue
        taken, gains = np.sort(fit.problem.decisions.taken[rows]), fitted.gains(fitted.blip.written)
        shares = on_regrets[fit.panel.layout.subjects_of(rows)] / fit.sampling.sum()
        for end, outermost in (("low", taken[:_FEW]), ("high", taken[::-1][:_FEW])):
            spread = -np.mean(np.diff(outermost) * np.arange(1, len(outermost))) * (outermost[0] != outermost[2])
            wider = replace(doses, **{end: outermost[0] + spread})
            gain = doses.value(gains, wider.best(gains)) - doses.value(gains, doses.best(gains))
            yield float(shares @ gain), f"{effect.treatment.name} = {outermost[0]:.4g}"
