"""From text to a frozen formula, before any data are seen."""
