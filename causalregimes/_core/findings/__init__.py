"""Warnings and notes as data. `table.toml` lists them all, with their names and their words."""
