"""The combinations of features that are refused. The first row that applies is the one raised.

In a text, {method} is the method as the user would write it, {title} its title and {abbreviation} its name in capitals.
{chosen} also says if it was the default, and {serving} lists the methods that serve the row's first feature. An
option's name stands for its value.
"""

from dataclasses import dataclass

from causalregimes._models.learning import LABELS
from causalregimes._regimes.adherence import MODEL_LEVELS

NO_MEANING = "As written, this has no meaning."
NOT_BUILT = "This combination is not built."
COLLECTED = "A Dask frame is collected for it."


@dataclass(frozen=True)
class Restriction:
    """Refuses an analysis that has all the features in `when`, and none of those in `unless`.

    `at` names the clause that a `FormulaError` points at. Without one, the refusal is an `OptionError`. A rule that is
    `by_method` spares the methods that serve its first feature. If that feature `acts_on` the models of some clauses,
    it has no meaning for a method that reads none of them.
    """

    when: tuple[str, ...]
    verdict: str
    problem: str
    instead: str
    unless: tuple[str, ...] = ()
    at: str | None = None
    by_method: bool = False
    acts_on: tuple[str, ...] = ()


def clash(features: list[str], verdict: str, problem: str, instead: str, at: str | None = None) -> Restriction:
    """These features do not go together, whatever the method."""
    return Restriction(tuple(features), verdict, problem, instead, at=at)


def needs(
    feature: str, one_of: list[str], verdict: str, problem: str, instead: str, at: str | None = None
) -> Restriction:
    """This feature needs one of those."""
    return Restriction((feature,), verdict, problem, instead, tuple(one_of), at)


def unserved(feature: str, verdict: str, problem: str, instead: str, acts_on: tuple[str, ...] = ()) -> Restriction:
    """This feature needs a method that lists it under `serves`."""
    return Restriction((feature,), verdict, problem, instead, by_method=True, acts_on=acts_on)


def _not_with_adherence(feature: str, words: str) -> Restriction:
    return clash(["adherence()", feature], NOT_BUILT, f"adherence() does not serve {words}.", MODEL_LEVELS, "treat:")


def _not_on_dask(features: list[str], words: str) -> Restriction:
    return clash(["Dask", *features], COLLECTED, _NOT_BY_PARTITION.format(words), "")


_NOT_BY_PARTITION = "A fit by partitions does not take {}."
_TRIALS_FORGET = (
    "A sequence of trials takes neither mix() nor ratio(), and allowed: only with fallback='resume', as the others "
    "remember what happened before a trial's start."
)
_USE_WHERE = "Write the limits into the rule with where()."
_NO_SIMULATION = "Leave out covariate: and reduce=."
_PIECEWISE = "piecewise=True needs {serving} and an outcome: clause."
_ONE_BY_ONE = "By simulation, {method} takes neither several treatments nor incremental()."
_BY_GCOMP = "Use method='gcomp', or leave out covariate: and use method='dr', which then works by iterated regression."

# Raised by ModelSpec().
OF_THE_MODEL = (
    needs("fallback=", ["allowed:"], NO_MEANING,
          "fallback= acts when a rule's choice is not allowed.", "Add an allowed: clause, or remove fallback=."),
    clash(["Cox", "allowed:", "histories"], NOT_BUILT,
          "A Cox model takes no allowed: clause.", "Use hazard(), or remove the clause.", at="allowed:"),
    needs("regime_weights=", ["regimes"], NO_MEANING,
          "regime_weights= needs regimes.", "Over treatment histories, numer: sets the weight."),
    needs("max_followup=", ["trials:"], NO_MEANING,
          "max_followup= applies only to a trials: clause.", "Add that clause, or remove the later rows."),
    needs("trials:", ["risk()", "hazard()", "repeated()"], NOT_BUILT,
          "A sequence of trials needs an outcome on every row.",
          "Write risk(), hazard() or repeated() on the left.", at="trials:"),
    clash(["trials:", "histories", "risk()"], NOT_BUILT,
          "A trial needs its arms to estimate risk(), since a treatment history stops at the event.",
          "Pass them as in regimes={{'never': 0, 'always': 1}}; or, for an as-treated model, write hazard(), whose "
          "curves() are risks.", at="trials:"),
    clash(["trials:", "histories", "allowed:"], NOT_BUILT,
          "An as-treated model across trials takes no allowed: clause.",
          "Pass the arms in regimes=, or remove the clause.", at="allowed:"),
    needs("by steps ahead", ["msm"], NO_MEANING,
          "'by steps ahead' applies only to a marginal structural model.", "Remove it.", at="outcome:"),
    clash(["Cox", "regimes"], NOT_BUILT,
          "A Cox model is written in the treatment history, as in 'Surv(start, stop, D) ~ A'.",
          "For the hazard ratio of regimes, use rows of equal length and 'hazard(D) ~ regime + C(t)'."),
    clash(["Cox", "family="], NO_MEANING, "A Cox model has no family.", "Remove family=."),
)  # fmt: skip

# Raised by fit(), before it reads the data.
OF_THE_FIT = (
    # Standard errors
    clash(["cov_type='model'", "weights= or cluster="], NO_MEANING,
          "cov_type='model' holds only without weights= and cluster=.", "Use cov_type='sandwich'."),
    needs("n_boot=", ["cov_type='bootstrap'"], NO_MEANING,
          "n_boot= applies only to the bootstrap.", "Add cov_type='bootstrap', or remove n_boot=."),
    needs("m=", ["cov_type='bootstrap'"], NO_MEANING,
          "m= applies only to the bootstrap.", "Add cov_type='bootstrap', or remove m=."),
    needs("m='auto'", ["snmm"], NO_MEANING,
          "m='auto' applies only to a blip() model.", "Give a number, or remove m=."),

    # Marginal structural models
    needs("normalize=", ["risk()"], NO_MEANING, "normalize= applies only to risk().", "Remove normalize=."),
    needs("normalize=", ["regimes"], NOT_BUILT,
          "normalize= applies only to a model over regimes.", "Pass regimes=, or remove normalize=."),
    unserved("normalize=", NO_MEANING,
             "normalize= rescales the weights of {serving}, and does not apply to {chosen}.", "Remove normalize=."),
    clash(["stabilize=False", "histories"], NO_MEANING,
          "Over treatment histories the weights are always stabilised.",
          "Remove stabilize=; for a numerator that is the same for all, write 'numer: A ~ known(0.5)'."),
    *(clash(["trials:", "histories", feature], NOT_BUILT,
            "No method with an outcome model serves an as-treated model across trials.",
            "Use method='ipw', or pass the arms in regimes=.")
      for feature in ("iterated regression", "simulation")),
    unserved("trials:", NOT_BUILT,
             "{chosen} does not serve a sequence of trials.", "Use {serving}, or remove trials:."),
    unserved("Cox", NOT_BUILT,
             "{chosen} does not serve a Cox model.",
             "Use {serving}; or hazard() on the left; or, for an accelerated failure time model, aft() around the "
             "terms."),
    unserved("stabilize=", NOT_BUILT,
             "{chosen} does not take stabilised weights.",
             "Use {serving}, or remove stabilize=.", acts_on=("treat",)),
    needs("entry=", ["trials:"], NO_MEANING,
          "entry= applies only to a trials: clause.", "Add that clause, or remove entry=."),
    clash(["entry='adjust'", "by distance"], NO_MEANING,
          "entry='adjust' leaves the first row's confounding to the structural model, but {chosen} adjusts for it by "
          "the outcome model.", "Remove entry=, or use method='ipw'."),
    clash(["trials:", "simulation"], NOT_BUILT,
          "A sequence of trials works by iterated regression, not by simulation.", _NO_SIMULATION),
    clash(["by steps ahead", "simulation"], NO_MEANING,
          "'by steps ahead' belongs to iterated regression, and simulation models each row's own outcome.",
          "Remove 'by steps ahead', or leave out covariate: and reduce=."),
    clash(["pooled outcome", "by distance"], NOT_BUILT,
          "Neither a sequence of trials, nor 'by steps ahead', nor method='sdr' takes an outcome: clause that is "
          "'pooled'.", "Write 'by steps ahead' or 'by time' in its place."),
    clash(["times=", "hazard()"], NO_MEANING,
          "times= applies only to risk() and repeated(). A hazard model needs every time, to give risks.",
          "Remove times=."),
    needs("times=", ["risk()", "repeated()"], NO_MEANING,
          "times= applies only to risk() and repeated().", "Remove times=."),
    unserved("iterated regression", NO_MEANING,
             "{method} simulates from a model of the covariates.",
             "Add covariate: clauses or reduce=True, or use method='dr', which needs neither."),
    _not_with_adherence("histories", "a model over treatment histories"),
    _not_with_adherence("trials:", "a sequence of trials"),
    _not_with_adherence("stabilize=", "stabilize="),
    _not_with_adherence("simulation", "forward simulation"),
    _not_with_adherence("prob() or ratio()", "mix(), prob() or ratio()"),
    _not_with_adherence("mix() or ratio()", "mix(), prob() or ratio()"),
    _not_with_adherence("population", "estimand= or trim="),
    unserved("population", NOT_BUILT,
             "{chosen} takes neither estimand= nor trim=.", "Use {serving}.", acts_on=("treat", "outcome")),
    clash(["population", "entry='adjust'"], NOT_BUILT,
          "estimand= and trim= act on the weight of a trial's first row, and under entry='adjust' it has none.",
          "Use entry='weight'."),
    unserved("truncate=", NOT_BUILT,
             "{method} has no weights to truncate.", "Remove truncate=.", acts_on=("treat",)),
    needs("n_sim= or reduce=", ["simulation"], NO_MEANING,
          "n_sim= and reduce= apply only to forward simulation: method='gcomp' or 'dr', with covariate: clauses or "
          "reduce=True.", "Remove them."),
    clash(["simulation", "prob() or ratio()"], NOT_BUILT,
          "Forward simulation takes no options that are learnt with prob() or ratio().",
          "State the allowed ones, or leave out covariate: and reduce=, to use iterated regression."),
    clash(["competing:", "iterated regression"], NO_MEANING,
          "Only forward simulation models the competing event.",
          "Add covariate: clauses, or remove this clause.", at="competing:"),

    # blip()
    unserved("piecewise=", NOT_BUILT, _PIECEWISE, "Change the method, or remove piecewise=."),
    needs("piecewise=", ["outcome:"], NO_MEANING, _PIECEWISE, "Add that clause, or remove piecewise=."),
    unserved("optimal=False", NO_MEANING, "{method} models regrets, so it needs optimal=True.", "Use {serving}."),
    unserved("s=", NO_MEANING, "s= belongs to g-estimation, and {method} has none.", "Use {serving}, or remove s=."),
    unserved("log link", NOT_BUILT,
             "{title} is a least squares method, so it has no log link.", "Use {serving}, or remove family=."),

    # Learners
    needs("folds=", ["learners="], NO_MEANING, "folds= applies only to learners.", "Add learners=, or remove folds=."),
    *(needs(f"{label} learner", [f"{label} terms"], NO_MEANING,
            f"learners['{label}'] takes its features from the terms of a {label}: clause, and there are none.",
            "Write them, or remove the learner.")
      for label in LABELS),
    needs("learners=", ["used learner"], NO_MEANING,
          "{method} fits none of the models in learners=.", "Remove learners=, or change the method."),
    clash(["learners=", "resampling"], NO_MEANING,
          "The {cov_type} is not valid with learners.", "Remove cov_type=, to use the influence function."),
    clash(["learners=", "simulation"], NOT_BUILT,
          "A learner works by iterated regression, not by simulation.", _NO_SIMULATION),
    unserved("learners=", NOT_BUILT,
             "learners= needs {serving}.", "Change the method.", acts_on=("treat", "censor", "outcome")),
    clash(["learners=", "piecewise="], NOT_BUILT,
          "learners= needs {serving}, without piecewise=.", "Remove piecewise=."),
    clash(["censor learner", "aft"], NOT_BUILT,
          "aft() handles losses by weighting alone, so the error of a learner for censor: would bias the G-test.",
          "Remove that learner, and give the clause splines and interactions."),
    clash(["learners=", "cov_type='model'"], NO_MEANING,
          "cov_type='model' does not apply with learners.", "Remove cov_type=."),
    clash(["learners=", "cov_type='robust'", "aft"], NO_MEANING,
          "cov_type='robust' does not apply with learners in aft().", "Remove cov_type=."),

    # aft()
    unserved("q= or bounds=", NO_MEANING, "q= and bounds= apply only to {serving}.", "Remove them."),
    unserved("recensor= or strata=", NO_MEANING, "recensor= and strata= apply only to {serving}.", "Remove them."),
    clash(["log-rank options", "q other than logrank"], NO_MEANING,
          "recensor= and strata= belong to the log-rank test. Any other q needs all arms censored alike, and takes "
          "strata as terms of treat:.", "Use q='logrank', or remove them."),

    # What a method needs of the formula
    unserved("simulation", NOT_BUILT,
             "{abbreviation} works by iterated regression, not by simulation.", _NO_SIMULATION, acts_on=("outcome",)),
    *(needs(feature, ["outcome:"], NO_MEANING,
            "{method} needs an outcome model.", "Add a clause such as '| outcome: L*A'.")
      for feature in ("iterated regression", "simulation")),

    # Regimes that are limited or mixed
    clash(["trials:", "mix() or ratio()"], NOT_BUILT, _TRIALS_FORGET, _USE_WHERE),
    Restriction(("trials:", "allowed:"), NOT_BUILT, _TRIALS_FORGET, _USE_WHERE, unless=("fallback='resume'",)),
    clash(["truncate=", "allowed:", "histories"], NO_MEANING,
          "With allowed:, a subject follows several histories, so there is no one stabilised weight to truncate.",
          "Rule out the rare treatments instead, as in 'allowed: prob(A) > 0.05'."),
)  # fmt: skip

# These are not refused. A Dask frame is collected for them, with a warning.
OF_PARTITIONS = (
    _not_on_dask(["snmm"], "blip()"),
    _not_on_dask(["aft"], "aft()"),
    _not_on_dask(["Cox"], "Surv()"),
    _not_on_dask(["wide data"], "data without id= and time="),
    unserved("Dask", COLLECTED, _NOT_BY_PARTITION.format("{method}"), ""),
    unserved("Dask over histories", COLLECTED, _NOT_BY_PARTITION.format("{method} over treatment histories"), ""),
    _not_on_dask(["simulation"], "forward simulation"),
    _not_on_dask(["trials:", "histories"], "an as-treated model across trials"),
    _not_on_dask(["by distance"], "an outcome model in a sequence of trials, or one by steps ahead"),
    _not_on_dask(["allowed:", "histories"], "allowed: over treatment histories"),
    _not_on_dask(["prob() or ratio()"], "options that are learnt with prob() or ratio()"),
    _not_on_dask(["adherence()"], "adherence()"),
    _not_on_dask(["population"], "estimand= or trim="),
    _not_on_dask(["learners="], "learners="),
    _not_on_dask(["cov_type='bootstrap'"], "cov_type='bootstrap'"),
    _not_on_dask(["cov_type='jackknife'"], "cov_type='jackknife'"),
    _not_on_dask(["missing="], "missing='{missing}'"),
    _not_on_dask(["truncated()"], "a truncated() dose"),
)  # fmt: skip

# Raised by the code that finds the feature: it shows only in the data, or in what is asked of a finished fit.
FOUND_LATER = (
    unserved("policy", NO_MEANING,
             "For {regime}, the policy reads the current treatment, as natural() does, or is incremental(). So it has "
             "no followers of its own, and no naive estimate.", "Use another method."),
    clash(["incremental()", "simulation", "weights"], NOT_BUILT, _ONE_BY_ONE, _BY_GCOMP),
    clash(["several treatments", "simulation", "weights"], NOT_BUILT, _ONE_BY_ONE, _BY_GCOMP),
    clash(["sensitivity()", "simulation"], NOT_BUILT,
          "A sensitivity analysis refits by weighting or by iterated regression, and not by simulation.",
          "Fit with no covariate: clause and without reduce=."),
    clash(["sensitivity()", "Cox"], NOT_BUILT,
          "A Cox model has no sensitivity analysis.", "Use e_value(), or put aft() around its terms."),
    *(clash(["sensitivity()", "hazard()", feature], NOT_BUILT,
            "A sensitivity analysis takes hazard() only over regimes, and with late entry only in a sequence of "
            "trials.", "Fit such a model, or use e_value() for the hazard ratio.")
      for feature in ("histories", "late entry")),
    clash(["cross_validate()", "Cox"], NO_MEANING,
          "cross_validate() compares fitted means, and a Cox model has none.", "Use hazard()."),
    clash(["cross_validate()", "outcome learner"], NOT_BUILT,
          "cross_validate() takes no fit with an outcome learner.", "Compare fits by method='ipw'."),
)  # fmt: skip
