"""Estimating equations, a folder for each kind of structural model."""
