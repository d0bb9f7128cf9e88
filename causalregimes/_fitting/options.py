"""Which options exist, which backend each belongs to, and the checks on their values."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from causalregimes._core.arguments import column_name, entropy_of, one_of, whole_number
from causalregimes._core.errors import OptionError, suggestion
from causalregimes._core.findings.table import read_ignore
from causalregimes._fitting.missing import POLICIES
from causalregimes._inference.variance.bootstrap import Resampling

_EVERY = ("msm", "snmm", "aft")
SPEC_OPTIONS = {
    "id": _EVERY,
    "time": _EVERY,
    "regimes": ("msm",),
    "grid": ("msm",),
    "regime_weights": ("msm",),
    "fallback": ("msm",),
    "family": ("msm", "snmm"),
    "max_followup": ("msm",),
    "optimal": ("snmm",),
    "maximize": ("snmm",),
    "doses": ("snmm",),
    "rate": ("aft",),
}
FIT_OPTIONS = {
    **dict.fromkeys(("method", "cov_type", "weights", "cluster", "missing"), _EVERY),
    **dict.fromkeys(("n_boot", "m", "seed", "n_jobs", "progress"), _EVERY),
    **dict.fromkeys(("truncate", "times", "stabilize", "entry", "n_sim", "reduce"), ("msm",)),
    **dict.fromkeys(("learners", "folds"), _EVERY),
    **dict.fromkeys(("piecewise", "s"), ("snmm",)),
    "q": ("aft",),
    **dict.fromkeys(("bounds", "recensor", "strata"), ("aft",)),
    "ignore": _EVERY,
}
_BACKENDS = {"msm": "a marginal structural model", "snmm": "a blip() model", "aft": "an aft() model"}


def check_options(given: Mapping[str, Any], known: Mapping[str, Collection[str]], backend: str) -> None:
    """An option left at None counts as not given."""
    every = {**SPEC_OPTIONS, **FIT_OPTIONS}
    for name, value in given.items():
        if name not in every:
            options = [option for option, backends in known.items() if backend in backends]
            raise OptionError(
                f"Unknown option '{name}'.{suggestion(name, every)} The options are {', '.join(options)}."
            )
        if name not in known:
            place = "ModelSpec(), since it says what" if name in SPEC_OPTIONS else "fit(), since it says how"
            raise OptionError(f"'{name}' is an option of {place} to estimate. Move it there.")
        if value is not None and backend not in known[name]:
            raise OptionError(f"'{name}' does not apply to {_BACKENDS[backend]}. Remove it.")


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
        kinds = ("sandwich", "robust", "bootstrap", "jackknife", *(["model"] if backend == "aft" else []))
        cov_type = one_of("cov_type", options["cov_type"], kinds)
        if cov_type == "model" and (options["weights"] is not None or options["cluster"] is not None):
            raise OptionError("cov_type='model' holds only without weights= and cluster=. Use 'sandwich'.")
        n_jobs, progress = options["n_jobs"], options["progress"]
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise OptionError(f"n_jobs={n_jobs!r} must be a number of processes, or -1 for one on each core.")
        entropy, resampling = entropy_of(options["seed"]), None
        if cov_type == "bootstrap":
            count = whole_number("n_boot", 500 if options["n_boot"] is None else options["n_boot"], 2)
            is_adaptive = isinstance(options["m"], str) and options["m"] == "auto"
            if is_adaptive and backend != "snmm":
                raise OptionError("m='auto' applies only to a blip() model. Give a number, or remove it.")
            size = None if options["m"] is None or is_adaptive else whole_number("m", options["m"], 2)
            resampling = Resampling(
                count, entropy, None if n_jobs is None else int(n_jobs), progress, size, is_adaptive
            )
        if cov_type == "jackknife":
            entropy = entropy_of(0 if options["seed"] is None else options["seed"])
            resampling = Resampling(0, entropy, None if n_jobs is None else int(n_jobs), progress, is_jackknife=True)
        for name in ("n_boot", "m"):
            if cov_type != "bootstrap" and options[name] is not None:
                raise OptionError(f"{name}= applies only to the bootstrap. Add cov_type='bootstrap', or remove it.")
        weights, cluster = (column_name(name, options[name]) for name in ("weights", "cluster"))
        missing = one_of("missing", options["missing"], POLICIES)
        return cls(cov_type, weights, cluster, missing, resampling, read_ignore(options["ignore"]))
