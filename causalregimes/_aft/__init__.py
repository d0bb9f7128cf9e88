"""Structural accelerated failure time models: Robins (1992)."""
