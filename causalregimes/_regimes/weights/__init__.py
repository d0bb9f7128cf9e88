"""Inverse probability weights, and their derivatives."""
