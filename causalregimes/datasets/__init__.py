"""Seeded simulators that know their own true values. No real person's data are here.

Each returns a `Simulation`, which holds the data, a model that suits them and the values that it should recover. The
exceptions are `registry`, `continuous_registry` and `claims`, which return the raw tables of a study.

Examples
--------
>>> import causalregimes as cr
>>> cr.datasets.start_stop(100, seed=1).data.shape
(300, 6)
"""

from causalregimes.datasets._activity import activity, decline
from causalregimes.datasets._azt import azt_cohort, azt_trial
from causalregimes.datasets._claims import claims
from causalregimes.datasets._continuous_registry import continuous_registry
from causalregimes.datasets._contraindicated import contraindicated
from causalregimes.datasets._fast_track import fast_track
from causalregimes.datasets._lifetimes import lifetimes
from causalregimes.datasets._registry import registry
from causalregimes.datasets._simulation import Simulation
from causalregimes.datasets._start_stop import start_stop
from causalregimes.datasets._when_to_switch import when_to_switch

__all__ = [
    "Simulation",
    "activity",
    "azt_cohort",
    "azt_trial",
    "claims",
    "continuous_registry",
    "contraindicated",
    "decline",
    "fast_track",
    "lifetimes",
    "registry",
    "start_stop",
    "when_to_switch",
]
