"""The table of capabilities is consistent, and its refusals say what is wrong, why, and what to use."""

import re
import typing

import pytest
from helpers import LONG

import causalregimes as cr
from causalregimes._fitting.capabilities import features
from causalregimes._fitting.capabilities.methods import BACKENDS, MSM
from causalregimes._fitting.capabilities.rules import FOUND_LATER, OF_PARTITIONS, OF_THE_FIT, OF_THE_MODEL
from causalregimes._fitting.options import FIT_OPTIONS, SPEC_OPTIONS
from causalregimes._formula.syntax.parser import parse_formula
from causalregimes._types import Method

TRIALS = "risk(D) ~ regime | treat: A ~ L | outcome: L + A | trials: A_lag == 0"
ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}
METHODS = [method for backend in BACKENDS.values() for method in backend.methods]


def test_every_word_in_a_rule_is_a_feature_that_can_be_found():
    """A misspelt one would never apply."""
    formula, options = parse_formula("Y ~ A | treat: A ~ L"), dict.fromkeys([*SPEC_OPTIONS, *FIT_OPTIONS])
    known = {*features._of_model(formula, options, None), *features._of_fit(formula, options, MSM.methods[0], False)}
    known |= {*BACKENDS, "Dask", "Dask over histories", *(f"{name}=" for name in options)}
    known |= {*(f"{label}:" for label in MSM.clauses), *(f"{form}()" for form in MSM.left_sides)}
    known |= {f"cov_type='{kind}'" for backend in BACKENDS.values() for kind in backend.cov_types}
    assert {
        word for rule in (*OF_THE_MODEL, *OF_THE_FIT, *OF_PARTITIONS) for word in (*rule.when, *rule.unless)
    } <= known


def test_the_features_that_methods_serve_are_those_that_others_are_refused():
    refused = {rule.when[0] for rule in (*OF_THE_FIT, *OF_PARTITIONS, *FOUND_LATER) if rule.by_method}
    assert {feature for method in METHODS for feature in method.serves} == refused


def test_the_signatures_and_the_table_have_the_same_options_and_methods():
    assert {name for backend in BACKENDS.values() for name in backend.options} == {*SPEC_OPTIONS, *FIT_OPTIONS}
    assert set(typing.get_args(typing.get_args(Method)[0])) == {method.name for method in METHODS}


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (TRIALS, {**ARMS, "method": "dr_yu"}, "trials. This combination is not built. Use method='ipw', 'gcomp', "),
        (TRIALS, {**ARMS, "method": "naive", "stabilize": True}, "this has no meaning. Use method='ipw', or remove"),
        ("Y ~ blip(A) | treat: A ~ L", {"truncate": 10}, "blip() model. This combination is not built. Remove it."),
        ("Y ~ blip(A) | treat: A ~ L", {"times": 1}, "blip() model. As written, this has no meaning. Remove it."),
    ],
)
def test_a_refusal_says_why_and_what_to_use_before_any_data_are_read(formula, options, words):
    with pytest.raises(cr.OptionError, match=re.escape(words)):
        cr.fit(formula, None, **options)


def test_a_refusal_of_the_model_comes_from_the_spec_and_points_at_its_clause():
    with pytest.raises(cr.FormulaError, match="needs its arms") as raised:
        cr.ModelSpec(TRIALS, **LONG)
    text, carets = str(raised.value).splitlines()[1:]
    assert text[carets.index("^") :] == "trials: A_lag == 0"
