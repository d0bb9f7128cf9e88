"""The methods paragraph of a marginal structural model."""

from dataclasses import replace

from causalregimes._core.errors import counted, listed
from causalregimes._msm.fit import MSMFit
from causalregimes._msm.model import Model
from causalregimes._msm.report.description import estimand
from causalregimes._msm.report.population import write_population
from causalregimes._msm.report.strategies import PER_PROTOCOL, as_written, effect_of, in_words, strategy
from causalregimes._regimes.rules.levels import calls
from causalregimes._regimes.rules.options import RegimeList
from causalregimes._results.display.methods import Methods, plain, terms_of
from causalregimes._results.few_events import FEW_EVENTS

_MOST_LISTED = 12
_FALLBACKS = {
    "closest": "it switched to the closest allowed treatment and stayed on it",
    "resume": "it gave the closest allowed treatment, and resumed its rule when that was allowed again",
    "natural": "treatment was left to its natural course from then on",
}
_POLICIES = {
    "grace": ("Treatment could start within a grace period", "Cain et al., 2010"),
    "natural": ("A rule that reads the natural treatment is a modified treatment policy", "Díaz et al., 2023"),
    "incremental": ("An incremental intervention multiplied the odds of treatment", "Kennedy, 2019"),
}


def write_methods(fit: MSMFit, text: Methods) -> None:
    model, request = fit.model, fit.model.request
    text.description = replace(text.description, estimand=estimand(fit.weights))
    _structure(model, text)
    if request.regimes is not None:
        start = len(text.sentences)
        _regimes(request.regimes, model, text)
        text.strategies = text.sentences[start:]
    if model.request.formula.labelled("trials"):
        _trials(model, text)
        if request.regimes is None:
            text.say(
                "The analysis was as treated: nobody was censored for changing treatment, and the treatment history "
                "was counted from each trial's start",
                "Danaei et al., 2013",
            )
    _estimator(model, text)
    if request.uses_outcome_model:
        _outcome_models(fit, text)
        if model.follow_up.censoring.causes:
            text.say("Subjects who were lost to follow-up contributed to these models until they were lost")
    if request.uses_weights:
        _weights(fit, text)
    elif request.capabilities.rests_on_outcome_model and fit.weights.fits:
        text.say("No inverse probability weights were used")
        text.models(model_fit.model for model_fit in fit.weights.propensities.fits)
        if fit.weights.numerators.fits and (request.regimes is None or model.has_realistic_histories):
            text.say(
                "In the structural model, each treatment history counted by its probability under a numerator model"
            )
        text.models(model_fit.model for model_fit in fit.weights.numerators.fits)
    if fit.weights.population:
        write_population(fit.weights, text)
    if not model.is_cox and model.entries.has_results:
        if model.follow_up.kind == "hazard":
            text.say("Risks were computed from the fitted hazards by the product-limit formula")
        if model.structure.covariates:
            what, people = "risks" if model.follow_up.is_binary else "means", fit.weights.people
            text.say(f"Marginal {what} were standardised to the {listed(model.structure.covariates)} of {people}")


def write_few_events(model: Model, text: Methods) -> None:
    if model.follow_up.is_binary and not model.is_cox and model.entries.has_results:
        text.say(
            f"A risk that rested on fewer than about {FEW_EVENTS} effective events, or on few subjects at risk, had "
            "Clopper-Pearson limits for its effective sample size, and its contrasts combined such limits by the "
            "method of variance estimates recovery",
            "Korn and Graubard, 1998",
            "Zou and Donner, 2008",
        )


def _structure(model: Model, text: Methods) -> None:
    request, terms, family = model.request, terms_of(model.request.formula.structure[0]), model.request.family
    if model.is_cox:
        text.say(
            f"We fitted a marginal structural Cox model with {terms}, using Efron's method for ties",
            "Hernán et al., 2000",
        )
    else:
        is_regime = request.regimes is not None and not model.has_realistic_histories
        sources = ("Murphy et al., 2001", "van der Laan and Petersen, 2007") if is_regime else ("Robins et al., 2000",)
        kind = f"the {family.link_name} link ({family.name} family)"
        if model.follow_up.kind == "hazard" and family.link_name == "logit":
            kind += ", which is a pooled logistic model,"
        text.say(f"We fitted a marginal structural model with {kind} and {terms}", *sources)
    text.estimand("It modelled")
    if competing := dict(request.formula.response.keywords).get("competing"):
        outcome = request.formula.response.arguments[-1].text
        text.say(
            f"We treated {competing.text} as a competing event, so subjects who had it first were counted as never "
            f"having {outcome}"
        )
    if model.entries.is_chosen:
        text.say(f"The model was fitted only at {model.entries.axis} = {listed(model.entries.times)}")
    if request.regime_weights:
        text.say(f"In the fit, each regime counted in proportion to {plain(request.regime_weights.text)}")


def _regimes(regimes: RegimeList, model: Model, text: Methods) -> None:
    if not regimes.are_histories:
        rules = {index.get("regime"): rule for index, rule in zip(regimes.values, regimes.rules, strict=True)}
        if None in rules:
            words = strategy(rules[None], model) if rules[None].named else in_words(rules[None], model)
            written = f"Treatment was assigned by the rule: {as_written(rules[None])}"
            text.say(f"The strategy was to have {words}" if words else written)
        elif len(rules) <= _MOST_LISTED:
            named = listed(f'"{name}" ({strategy(rule, model)})' for name, rule in rules.items())
            text.say(f"The {'regimes were' if len(rules) > 1 else 'regime was'} {named}")
        effects = {name: effect_of(rule, model) for name, rule in rules.items()}
        for effect in filter(None, dict.fromkeys(effects.values())):
            names = [f'"{name}"' for name, its_effect in effects.items() if its_effect == effect]
            if len(names) == len(rules) and len(regimes) > 1:
                text.say(f"Comparing the regimes gives {effect}")
            elif 1 < len(names) <= _MOST_LISTED:
                text.say(f"Comparing {listed(names)} gives {effect}")
        for name in regimes.grid_names:
            values = [f"{v:g}" if isinstance(v, float) else v for v in regimes.index[name].drop_duplicates().tolist()]
            took = f"the values {listed(values)}" if len(values) <= _MOST_LISTED else counted(len(values), "value")
            if len(values) > _MOST_LISTED and regimes.index[name].dtype.kind in "iuf":
                took += f" from {regimes.index[name].min():g} to {regimes.index[name].max():g}"
            text.say(f"The index {name} took {took}")
    for function, (sentence, source) in _POLICIES.items():
        if any(calls(expression, function) for expression in regimes.expressions()):
            text.say(sentence, source)
    if regimes.allowed:
        limits = "; ".join(plain(clause.place.text).removeprefix("allowed:").strip() for clause in regimes.allowed)
        text.say(
            f"Only realistic treatments were allowed, by the condition {limits}", "van der Laan and Petersen, 2007"
        )
        text.say(f"When a regime called for another, {_FALLBACKS[regimes.fallback]}")


def _trials(model: Model, text: Methods) -> None:
    counts = text.description.figures.trials
    assert counts is not None
    subjects, length = counted(counts.subjects, "subject"), counted(counts.length, "interval")
    if counts.trials == 1:
        text.say("We emulated a single target trial", "Hernán et al., 2008")
        return text.figure(f"It enrolled {subjects}, who were followed for at most {length}")
    text.say(
        "We emulated a sequence of trials, in which a subject entered every trial for which they were eligible",
        "Hernán et al., 2008",
    )
    entries = f"{counted(counts.person_trials, 'person-trial')} of {subjects}"
    text.figure(f"There were {counts.trials:,} trials, with {entries}. Follow-up in a trial lasted at most {length}")
    if model.follow_up.kind == "risk":
        text.say("The risk at each time used only the trials that started early enough for the data to reach that time")


def _clones(model: Model) -> bool:
    """Whether several regimes are compared, of which one is a trial's protocol or has a grace period."""
    if (regimes := model.request.regimes) is None or regimes.are_histories or len(regimes) < 2:
        return False
    has_grace = any(calls(expression, "grace") for expression in regimes.expressions())
    return has_grace or any(effect_of(rule, model) == PER_PROTOCOL for rule in regimes.distinct_rules())


def _estimator(model: Model, text: Methods) -> None:
    method, start = model.request.method, "The model was estimated by"
    if method == "naive":
        text.say("The model was not weighted for confounding or censoring, so it adjusted only for its own terms")
        text.estimated = ""
    elif method == "ipw":
        design = ", in a clone-censor-weight analysis" if _clones(model) else ""
        text.say(f"{start} inverse probability weighting{design}")
    elif method == "gcomp" and model.request.simulates:
        text.say(f"{start} the parametric g-formula", "Robins, 1986")
    elif method == "gcomp":
        text.say(f"{start} g-computation, in the form of iterated conditional expectations", "Bang and Robins, 2005")
    elif method == "tmle":
        text.say(f"{start} targeted maximum likelihood", "van der Laan and Gruber, 2012")
    elif method == "sdr":
        text.say(f"{start} the sequentially doubly robust estimator", "Luedtke et al., 2017", "Díaz et al., 2023")
    elif method == "dr_yu":
        text.say(f"{start} Yu and van der Laan's doubly robust estimator", "Yu and van der Laan, 2003")
    elif method == "dr":
        source = "Yu and van der Laan, 2003" if model.request.simulates else "Murphy et al., 2001"
        text.say(f"{start} augmented inverse probability weighting", source)
    else:
        text.say(f"{start} the method '{method}' ({model.request.capabilities.title})")


def _outcome_models(fit: MSMFit, text: Methods) -> None:
    model, formula = fit.model, fit.model.request.formula
    if fit.source and (simulator := fit.source.simulator):
        text.say(f"Mean outcomes were found by forward simulation, with {simulator.copies:,} lives for each subject")
        if model.request.reduce:
            text.say(
                "The linear predictors of the weight models stood in for the covariates", "Yu and van der Laan, 2003"
            )
            return
        models = [
            model_fit.model
            for model_fit in simulator.fits
            if model_fit.model.part.clause.label in ("covariate", "outcome")
        ]
        text.models(models)
        exact = {c.variable for c in formula.labelled("covariate")} - {m.part.clause.variable for m in models}
        if exact:
            text.say(f"The simulation computed {listed(sorted(exact))} exactly from the history")
        return
    learner = text.learner("outcome") if model.has_outcome_learner else None
    kind = (
        f"machine learning ({learner})"
        if learner
        else f"{'logistic' if model.follow_up.is_binary else 'linear'} regression"
    )
    terms = listed(terms_of(c) + (", pooled over time" if c.is_pooled else "") for c in formula.labelled("outcome"))
    order = ", from the last time back to the first," if model.follow_up.n_steps > 1 else ""
    if is_ahead := any(clause.is_ahead for clause in formula.labelled("outcome")):
        order = ", from the outcome backwards,"
    text.say(f"The outcome regressions were fitted{order} by {kind} on {terms}")
    if is_ahead:
        rows = "all rows that could reach that far" + (", whether or not a trial started on them" * model.has_trials)
        text.say(f"There was one regression for each number of steps to the outcome, pooled over {rows}")
    if model.request.capabilities.is_sequential and model.follow_up.n_steps > 1:
        text.say("Each was fitted to the doubly robust pseudo-outcome of the step after it")
        if model.follow_up.is_binary and not learner:
            text.say("Where the logistic score equation had no root, least squares took its place")


def _weights(fit: MSMFit, text: Methods) -> None:
    request, weights = fit.model.request, fit.weights
    censoring = [model_fit.model for model_fit in weights.propensities.fits if not model_fit.model.target.is_treatment]
    entry = "person-trial" if request.formula.labelled("trials") else "subject"
    if request.formula.models_adherence:
        text.say(
            f"Each {entry} was censored on first deviating from a regime, and weighted by the inverse "
            "probability of adhering until then"
        )
    elif request.regimes is not None:
        text.say(
            f"Each {entry} contributed to every regime for as long as their treatment was compatible with it. The "
            "treatment weight was the probability of the treatments received under the regime, divided by their fitted "
            "probability"
        )
    else:
        when = "since the trial's start" if fit.model.has_trials else "so far"
        text.say(f"The treatment weight was the inverse of the fitted probability of the treatments received {when}")
    text.models(model_fit.model for model_fit in weights.propensities.treatment)
    if request.adjusts_entry:
        text.say("Treatment on a trial's first row was not weighted, but adjusted for by the structural model's terms")
    if censoring:
        text.say("The weight was multiplied by an inverse probability of censoring weight")
        text.models(censoring)
    else:
        text.say("No weights for loss to follow-up were used")
    _stabilisation(fit, text)
    if truncation := request.truncation:
        at = f"their {truncation.level:g}% quantile" if truncation.is_percentile else f"{truncation.level:g}"
        text.say(f"The cumulative weights were truncated from above at {at}")
    else:
        text.say("The weights were not truncated")
    if subgroups := fit.model.subgroups:
        among = f", within each subgroup of {listed(fit.model.structure.covariates)}," if subgroups.n > 1 else ""
        kind = "Kaplan-Meier" if fit.model.follow_up.competing is None else "Aalen-Johansen"
        text.say(
            f"In each interval the weights of those at risk were rescaled{among} to sum to the weight that had "
            f"survived the interval before, as in the weighted {kind} estimator"
        )
    span = text.description.figures.weights
    assert span is not None
    is_shared = request.regimes is not None and len(request.regimes) > 1
    once = ", taking the largest where an observation counted under several regimes" if is_shared else ""
    which = "Before rescaling, the weights" if subgroups else "The weights"
    text.figure(f"{which} ranged from {span.least:.3g} to {span.greatest:.4g}, with a mean of {span.mean:.3g}{once}")


def _stabilisation(fit: MSMFit, text: Methods) -> None:
    model, numerators = fit.model, [model_fit.model for model_fit in fit.weights.numerators.fits]
    if model.request.regimes is None or model.has_realistic_histories:
        text.say("The weights were stabilised")
    elif model.request.stabilize:
        is_fixed, by_curve = (
            [number in model.stabiliser.fixed for number in range(len(model.request.regimes))],
            "the product-limit estimate of the probability of still following it",
        )
        if all(is_fixed):
            text.say("The weights were stabilised")
        elif any(is_fixed):
            text.say(
                "The weights of a regime that fixes treatment in advance were stabilised by numerator models, and "
                f"those of any other regime by {by_curve}"
            )
        else:
            text.say(f"The weights of each regime were stabilised by {by_curve}")
    elif numerators:
        text.say("The weights were not stabilised, but the regimes consulted a numerator model")
    else:
        text.say("The weights were not stabilised")
    text.models(numerators)
