"""Checks that need a marginal structural model, or its fitted weights."""
