"""Which options exist, where each is passed, and the checks on their values."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from causalregimes._core.arguments import column_name, entropy_of, one_of, whole_number
from causalregimes._core.errors import OptionError, suggestion
from causalregimes._core.findings.table import read_ignore
from causalregimes._fitting.capabilities.methods import BACKENDS
from causalregimes._fitting.missing import POLICIES
from causalregimes._inference.variance.bootstrap import Resampling

SPEC_OPTIONS = (
    *("id", "time", "regimes", "grid", "regime_weights", "fallback", "family", "max_followup"),
    *("optimal", "maximize", "doses", "rate", "estimand", "trim"),
)
FIT_OPTIONS = (
    *("method", "cov_type", "weights", "cluster", "missing", "n_boot", "m", "seed", "n_jobs", "progress"),
    *("truncate", "times", "stabilize", "entry", "n_sim", "reduce", "learners", "folds", "piecewise", "s"),
    *("q", "bounds", "recensor", "strata", "ignore", "normalize"),
)


def check_option_names(given: Collection[str], expected: Collection[str], backend: str) -> None:
    """Refuses an option that does not exist, or that belongs to the other of `ModelSpec` and `fit`."""
    name, every = next((name for name in given if name not in expected), None), (*SPEC_OPTIONS, *FIT_OPTIONS)
    if name in every:
        place = "ModelSpec(), since it says what" if name in SPEC_OPTIONS else "fit(), since it says how"
        raise OptionError(f"'{name}' is an option of {place} to estimate. Move it there.")
    if name is not None:
        options = ", ".join(option for option in expected if option in BACKENDS[backend].options)
        raise OptionError(f"Unknown option '{name}'.{suggestion(name, every)} The options are {options}.")


@dataclass(frozen=True)
class Settings:
    """The options of `fit` that mean the same for every backend."""

    cov_type: str
    weights: str | None
    cluster: str | None
    missing: str
    resampling: Resampling | None
    ignore: frozenset[str]

    @classmethod
    def read(cls, options: Mapping[str, Any], backend: str) -> "Settings":
        cov_type = one_of("cov_type", options["cov_type"], BACKENDS[backend].cov_types)
        n_jobs, progress = options["n_jobs"], options["progress"]
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise OptionError(f"n_jobs={n_jobs!r} must be a number of cores, or -1 for all.")
        entropy, resampling = entropy_of(options["seed"]), None
        if cov_type == "bootstrap":
            count = whole_number("n_boot", 500 if options["n_boot"] is None else options["n_boot"], 2)
            is_adaptive = isinstance(options["m"], str) and options["m"] == "auto"
            size = None if options["m"] is None or is_adaptive else whole_number("m", options["m"], 2)
            resampling = Resampling(
                count, entropy, None if n_jobs is None else int(n_jobs), progress, size, is_adaptive
            )
        if cov_type == "jackknife":
            entropy = entropy_of(0 if options["seed"] is None else options["seed"])
            resampling = Resampling(0, entropy, None if n_jobs is None else int(n_jobs), progress, is_jackknife=True)
        weights, cluster = (column_name(name, options[name]) for name in ("weights", "cluster"))
        missing = one_of("missing", options["missing"], POLICIES)
        return cls(cov_type, weights, cluster, missing, resampling, read_ignore(options["ignore"]))
