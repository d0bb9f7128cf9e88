"""The methods of pooled results that describe the cohort."""

from typing import Any

from causalregimes._results.cohort.tables import CohortTables


class PooledCohortTables(CohortTables):
    _fits: list[Any]

    def _copies(self) -> list[Any]:
        return self._fits
