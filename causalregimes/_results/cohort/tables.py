"""The methods of the results that describe the cohort."""


class CohortTables:
    pass
