"""Outcome regressions."""
