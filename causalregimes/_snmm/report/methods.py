"""The methods paragraph of a structural nested mean model."""

from collections.abc import Sequence

from causalregimes._core.errors import listed
from causalregimes._models.effects import Doses
from causalregimes._panel.coverage import Part
from causalregimes._panel.panel import Panel
from causalregimes._results.display.methods import Methods, terms_of
from causalregimes._snmm.fit import SNMMFit

_ESTIMATORS = {
    "gest": ("g-estimation", "Robins, 2004"),
    "dwols": ("dynamic weighted ordinary least squares", "Wallace and Moodie, 2015"),
    "imor": ("iterative minimization for optimal regimes", "Murphy, 2003"),
    "qlearning": ("Q-learning, which carried back the observed outcome plus the later regrets",),
}


def write_methods(fit: SNMMFit, text: Methods) -> None:
    problem, request = fit.problem, fit.problem.request
    kind = "a multiplicative" if request.is_log else "an additive"
    blips = _by_stage([blip.part for blip in problem.blips], problem.panel)
    blips += ", separately at each time" if any(c.by_time for c in request.formula.structure) else ""
    function = "functions" if len(problem.blips) > 1 else "function"
    text.say(f"We fitted {kind} structural nested mean model, whose blip {function} had {blips}", "Moodie et al., 2007")
    text.estimand("It modelled")
    ranges = {(o.low, o.high) for blip in problem.blips if isinstance(o := blip.effect.options, Doses)}
    if ranges and request.optimal:
        text.figure(f"The best dose was sought {listed(f'from {low:g} to {high:g}' for low, high in sorted(ranges))}")
    estimator, *sources = _ESTIMATORS[request.method]
    text.say(f"The model was estimated by {estimator}", *sources)
    if request.s:
        text.say("The estimating equations used a function S that was specified for this analysis")
    text.models(problem.treatment)
    if free := [submodel.part for stage in problem.stages for submodel in stage.free]:
        terms = _by_stage(free, problem.panel)
        learner = text.learner("outcome")
        how = f"was fitted by machine learning ({learner}) on" if learner else "had"
        what = "model for the outcome plus all regrets" if request.piecewise else "treatment-free outcome model"
        text.say(f"The {what} {how} {terms}")
        if request.is_least_squares:
            text.say("A main effect was added for any effect modifier that it lacked")
    else:
        text.say("No treatment-free outcome model was used")
    if problem.censoring:
        text.say("Subjects who reached the outcome were weighted by the inverse probability of remaining uncensored")
        text.models(problem.censoring)
    if request.optimal:
        text.say(
            f"The rule was chosen {fit.goal}, by giving at each stage the treatment with the "
            f"{'greatest' if request.maximize else 'least'} estimated blip"
        )
        how = "multiplied by the exponential of" if request.is_log else "plus"
        text.say(
            "Its value, which is the mean outcome had everyone followed it, was estimated as the "
            f"{'weighted ' if problem.censoring else ''}mean of each subject's outcome {how} the sum, over the "
            "stages, of the blip of the best treatment minus that of the treatment taken"
        )


def _by_stage(parts: Sequence[Part], panel: Panel) -> str:
    """The terms of some models, with their stages unless all have the same."""
    stages: dict[str, dict[str, None]] = {}
    for part in parts:
        stages.setdefault(terms_of(part.clause), {}).update(
            {} if part.step is None else {panel.step_name(part.step): None}
        )
    return listed(
        f"{terms} at stage{'s' if len(names) > 1 else ''} {listed(names)}" if names and len(stages) > 1 else terms
        for terms, names in stages.items()
    )
