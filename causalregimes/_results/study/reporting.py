"""The method of the results that writes a report."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

from causalregimes._results.disclosure import read_min_count
from causalregimes._results.needs import ESTIMATES, needs


class Reporting:
    @needs(ESTIMATES)
    def report(
        self,
        path: str | PathLike[str],
        *,
        table1: str | Sequence[str] | None = None,
        subgroups: str | Sequence[str] | None = None,
        compare: Mapping[Any, Any] | None = None,
        title: str | None = None,
        time: Any = None,
        scale: str | None = None,
        unit: str | None = None,
        every: Any = None,
        alpha: float = 0.05,
        min_count: int | None = None,
    ) -> None:
        """Writes the study as one HTML page, which needs no network and names no subject.

        The page has the protocol, a flow diagram, Table 1, the results with their curves, the diagnostics, every
        warning, the methods paragraph, and the items of the TARGET statement with where each is met. It states what the
        fit did, and leaves a blank for what only you know. It needs matplotlib.

        Parameters
        ----------
        path : str or path
            The file to write, whose name ends in ".html". A file of that name is replaced.
        table1 : list of str, optional
            The variables of Table 1, as in `table1`. By default they are those that the models read.
        subgroups : list of str, optional
            The variables of a subgroup analysis, as in `subgroups`. By default there is none.
        compare : dict, optional
            Other fits by their labels, such as sensitivity analyses and negative controls. They are set beside this one
            as `causalregimes.compare` does.
        title : str, optional
            The heading of the page.
        time : optional
            The time of the results, or a list of times, as in `table`. Subgroups and other fits take the last of them.
        scale : str, optional
            The scale on which subgroups and other fits are compared, such as "ratio".
        unit, every : optional
            The unit of time in the figures and, if no dates give it, the length of a row, as in `plot`. If dates give
            it, the default unit suits the length of follow-up.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        min_count : int, optional
            Hides the counts from 1 to one less than this throughout, as each table does.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import causalregimes as cr
        >>> res = cr.fit("Y ~ regime | treat: A ~ L + A_lag", cr.datasets.start_stop().data, id="id", time="t",
        ...              regimes={"never": 0, "always": 1})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.report(path := pathlib.Path(folder, "study.html"), table1=["L", "V"], min_count=10)
        ...     "Baseline characteristics" in path.read_text(encoding="utf-8")
        True
        """
        from causalregimes._results.study.page import write_report
        from causalregimes._results.study.sources import Sources

        sources = Sources(self, table1, subgroups, compare, time, scale, unit, every, alpha, read_min_count(min_count))
        write_report(sources, path, title)
