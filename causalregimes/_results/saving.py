"""`save`, which one fit and a pooled fit share."""

from importlib import import_module
from os import PathLike

from causalregimes._results.needs import ESTIMATES, needs


class Saving:
    @needs(ESTIMATES)
    def save(self, path: str | PathLike[str], *, min_count: int | None = None) -> None:
        """Writes the results to a JSON file that holds no subject's rows. `load` reads it back.

        The file has the formula, the coefficients and their covariance, the regimes' means, the counts, the findings
        and the methods paragraph. It also has what the terms learnt from the data, such as knots and levels. Every
        later version of the package can open it.

        Parameters
        ----------
        path : str or path
            Where to write. A file that is already there is replaced, and stays as it was if saving fails.
        min_count : int, optional
            Leaves out the counts from 1 to one less than this, and those from which they could be worked out. It also
            leaves out the counts at each time, the figures in the findings, the nuisance models and aft()'s curves.
            A structural model with a covariate's level of so few subjects is refused.

        Returns
        -------
        None

        Examples
        --------
        >>> import causalregimes as cr
        >>> import pathlib, tempfile
        >>> sim = cr.datasets.start_stop()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     cr.fit(sim.formula, sim.data, **sim.options).save(path := pathlib.Path(folder, "fit.json"))
        ...     cr.load(path).nobs
        2000
        """
        # The format knows every backend, so it is found by name, as the package finds a backend.
        import_module("causalregimes._saving.save").save(self, path, min_count)
