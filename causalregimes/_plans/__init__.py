"""Connects each backend to `ModelSpec`: its options, its problem, its fit and its results."""
