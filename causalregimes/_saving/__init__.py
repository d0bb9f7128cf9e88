"""Saves a fit without its subjects, and loads it. docs/saving.md describes the format, field by field."""
