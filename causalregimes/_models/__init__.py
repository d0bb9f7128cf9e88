"""Models that an estimator needs but does not report: treatment, censoring and outcome."""
