"""Pickling the nuisance models of a fit."""

import pickle

from helpers import assert_same
from visits_data import sticky, visits

import causalregimes as cr


def test_the_nuisance_models_can_be_pickled():
    models = cr.fit("Y ~ A | treat: A ~ bs(L, df=3) | outcome: L + A", visits(300, 1, sticky)).models
    copied = pickle.loads(pickle.dumps(models))
    for name, model in models.items():
        assert_same(copied[name], model)
        assert_same(pickle.loads(pickle.dumps(model)), model)
