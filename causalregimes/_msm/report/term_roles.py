"""Which terms of a structural model are time indicators, and which have an odds, risk or hazard ratio."""

from causalregimes._core.errors import counted
from causalregimes._formula.names import TRIAL, uses
from causalregimes._formula.syntax.expression import Expression
from causalregimes._msm.model import Model
from causalregimes._results.display.report import PRODUCTS, Ratio, TermRoles

_LOGISTIC = (
    "These are ratios of the odds of the event on one row, from a pooled logistic model. They are close to hazard "
    "ratios only if the event is rare on every row."
)


def term_roles(model: Model, names: list[str]) -> TermRoles:
    design, entries, regimes = model.structure.design, model.entries, model.request.regimes
    index = set(regimes.index.columns) if regimes is not None and not model.has_realistic_histories else None
    acting, known = set(model.panel.decided) if index is None else index, {*entries.names, *(index or ())}
    clocks = {entries.time, *({TRIAL} & (entries.names - model.panel.names))}
    read = {factor: uses(factor, known) for factor in design.terms.factors}
    acts = {factor for factor, inputs in read.items() if any(use.column in acting for use in inputs)}
    timed = {
        factor for factor, inputs in read.items() if any(u.column == entries.time and not u.through for u in inputs)
    }
    columns = {name: dict(parts) for name, parts in zip(design.names, design.parts, strict=True) if name in names}

    def is_indicator(factor: Expression, name: str) -> bool:
        is_clock = bool(read[factor]) and all(use.column in clocks and not use.through for use in read[factor])
        return is_clock and name != factor.text and bool("[T." in name or factor.name or factor.text.startswith("C("))

    indicators = {name: [f.text for f in parts if is_indicator(f, parts[f])] for name, parts in columns.items()}
    folded = [name for name, factors in indicators.items() if factors]
    effects = [name for name, parts in columns.items() if acts & parts.keys()]
    remarks = []
    if folded:
        texts = " or ".join(dict.fromkeys(text for factors in indicators.values() for text in factors))
        remarks.append(f"Not shown: {counted(len(folded), 'term')} with {texts}. See tidy() or summary().tables[1].")
        if set(effects) & set(folded) and set(effects) - set(folded):
            remarks.append(f"A term that also has a product with {texts} is the effect at its reference level alone.")
    if (words := _ratio_words(model)) is None:
        return TermRoles(effects, None, folded, remarks)
    name, heading, said = words
    if any(timed & columns[term].keys() for term in effects):
        remarks.append(f"The effect changes with {entries.time}, so there is no single {name.replace('_', ' ')}.")
        return TermRoles(effects, None, folded, remarks)
    # A spline's coefficient is no contrast, nor is that of a level where there is no intercept.
    terms = [t for t in effects if not indicators[t] and all(_is_contrast(*part) for part in columns[t].items())]
    if any(len(columns[term]) > 1 for term in effects):
        said.append(PRODUCTS)
    if len(effects) > 1 or model.structure.covariates:
        said.append("Each is for one unit of its term, with the model's other terms held fixed.")
    return TermRoles(effects, Ratio(name, heading, terms, said) if terms else None, folded, remarks)


def _is_contrast(factor: Expression, name: str) -> bool:
    return "[T." in name or not name.endswith("]") or name == factor.text


def _ratio_words(model: Model) -> tuple[str, str, list[str]] | None:
    """The ratio's name, a heading, and what the reader should know of it."""
    if model.is_cox:
        return "hazard_ratio", "Hazard ratios", []
    match model.follow_up.kind, model.request.family.link_name:
        case "hazard", "logit":
            return "odds_ratio", "Odds ratios of the discrete-time hazard", [_LOGISTIC]
        case "hazard", "cloglog":
            return "hazard_ratio", "Hazard ratios", []
        case "hazard", "log":
            return "hazard_ratio", "Ratios of the discrete-time hazard", []
        case "risk", "cloglog":
            return "cumulative_hazard_ratio", "Ratios of the cumulative hazard, -log(1 - risk)", []
        case _, "logit":
            return "odds_ratio", "Odds ratios", []
        case _, "log" if model.follow_up.is_binary:
            return "risk_ratio", "Risk ratios", []
        case _, "log":
            return "mean_ratio", "Ratios of means", []
    return None
