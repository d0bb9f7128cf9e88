"""The report of a study: one page with its protocol, cohort, results, diagnostics and methods."""
