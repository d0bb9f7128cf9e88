"""The methods of the results that describe the cohort."""

from abc import abstractmethod
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from causalregimes._core.arguments import flag
from causalregimes._results.disclosure import read_min_count
from causalregimes._results.needs import SUMS, needs

if TYPE_CHECKING:
    from causalregimes._results.cohort.characteristics import Characteristics
    from causalregimes._results.cohort.flow import Flow
    from causalregimes._results.cohort.flow_counts import FlowCounts


class CohortTables:
    """Each table is made from the sums of one fit, or from those of every imputed copy."""

    @abstractmethod
    def _copies(self) -> list[Any]:
        """The fit itself, or that to each imputed copy."""

    def _with_columns(self, variables: Any) -> Any:
        """These results, able to read the variables. A fit to a Dask frame holds only the columns that it needed."""
        return self

    @needs(SUMS)
    def table1(self, variables: Any = None, formatted: bool = False, min_count: int | None = None) -> pd.DataFrame:
        """Describes each arm at entry, before and after weighting: the Table 1 of a paper.

        An entry is a subject's first row, or the first row of a person-trial. An arm holds those whose treatment at
        entry is a regime's, so arms overlap where regimes agree, as in a grace period. Without regimes, the arms are
        the levels of the first treatment. For pooled fits, every figure is a mean over the imputed copies.

        Parameters
        ----------
        variables : list of str, optional
            Columns or expressions, as in `["age", "sex", "bmi >= 30", "C(site)"]`. They need not be in the formula. By
            default they are the covariates that the models read.
        formatted : bool, default False
            Whether to give text: mean (SD) or n (%), under a first row with the size of each arm.
        min_count : int, optional
            Hides the counts from 1 to `min_count` - 1, and every figure of the table from which one could be worked
            out. A hidden figure is missing, or if `formatted` it reads "<10" or "hidden".

        Returns
        -------
        pandas.DataFrame
            There is a row for each number, and one such as `sex = f` for each level. Each arm has a column with its
            mean or share among those whose value is known, and `ARM weighted` has the same under the treatment weights
            at entry. `missing` counts those without a value. `smd` and `smd weighted` are standardised mean
            differences, as in `balance`: of two arms the second less the first, and of more the largest of any pair,
            without its sign. A fit without treatment weights has no weighted columns.

        Examples
        --------
        >>> import causalregimes as cr
        >>> data = cr.datasets.start_stop().data
        >>> res = cr.fit("Y ~ regime | treat: A ~ L + A_lag", data, id="id", time="t", regimes={"no": 0, "yes": 1})
        >>> list(res.table1(["L", "V"]).columns)
        ['no', 'yes', 'no weighted', 'yes weighted', 'missing', 'smd', 'smd weighted']
        """
        from causalregimes._results.cohort.table1 import table1_of

        formatted, min_count = flag("formatted", formatted, False), read_min_count(min_count)
        variables = variables if variables is None or not hasattr(variables, "__next__") else list(variables)
        copies = [res._with_columns(variables)._ask(partial(_characteristics, variables)) for res in self._copies()]
        return table1_of(copies, formatted, min_count)

    @needs(SUMS)
    def flow(self, formatted: bool = False, min_count: int | None = None) -> pd.DataFrame:
        """Counts the subjects from the data to the analysis, and what became of each arm, as a flow diagram needs.

        The arms are those of `table1`. For pooled fits, every count is a mean over the imputed copies.

        Parameters
        ----------
        formatted : bool, default False
            Whether to give the counts as text. Person-trials are then left out if no subject enters twice.
        min_count : int, optional
            Hides the counts from 1 to `min_count` - 1, and every figure of the table from which one could be worked
            out. A hidden figure is missing, or if `formatted` it reads "<10" or "hidden".

        Returns
        -------
        pandas.DataFrame
            It is indexed by `arm` and `step`. The first rows, under "all", give the `subjects` in the data, and then
            those left and those `excluded` by `missing=`, by each `and` part of `trials:`, by `trim=` and by being in
            no arm. Each arm has a row for those "assigned", with their `person_time`. They are the sum of those
            "deviating" from the regime, "lost", with "events" or "competing events", and who "completed" follow-up.
            For an end-of-study outcome, the events are among those who completed. In a sequence of trials it is the
            `person_trials` that add up, and `subjects` counts distinct people. Person-time is in rows, or for
            `Surv()` in the unit of its times.

        Examples
        --------
        >>> import causalregimes as cr
        >>> sim = cr.datasets.start_stop()
        >>> int(cr.fit(sim.formula, sim.data, **sim.options).flow().loc[("all", "in the data"), "subjects"])
        2000
        """
        if flag("formatted", formatted, False):
            return self._flow(min_count).frame(formatted=True)
        return self._whole_flow(min_count).frame(formatted=False)

    @needs(SUMS)
    def _flow(self, min_count: int | None = None) -> "Flow":
        return self._whole_flow(min_count).for_a_paper()

    def _whole_flow(self, min_count: int | None) -> "Flow":
        from causalregimes._results.cohort.flow import flow_of

        min_count = read_min_count(min_count)
        return flow_of([res._ask(_flow_counts) for res in self._copies()], min_count)


def _characteristics(variables: Any, res: Any) -> "Characteristics":
    from causalregimes._results.cohort.characteristics import characterise
    from causalregimes._results.cohort.variables import read_names

    study = res._fit.study()
    return characterise(study, res._inference.sample.weights, read_names(variables, study.panel.names))


def _flow_counts(res: Any) -> "FlowCounts":
    from causalregimes._results.cohort.flow_counts import count_flow

    return count_flow(res._fit.study())
