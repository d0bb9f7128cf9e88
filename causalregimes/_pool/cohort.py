"""The methods of pooled results that describe the cohort."""


class PooledCohortTables:
    pass
