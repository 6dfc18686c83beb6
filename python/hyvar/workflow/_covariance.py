"""From the options to a covariance."""

from functools import cached_property
from typing import Any

import numpy as np

from hyvar._checks import Array, Indices
from hyvar._warnings import option, warn
from hyvar.covariance import CORRELATIONS, TERMS, Covariance, Domain, EnsembleTerm, TruncatedSVD, sum_of_terms
from hyvar.tuning import assemble
from hyvar.workflow._division import Share
from hyvar.workflow._options import Options

_LOCALISED = ("cutoff", "vertical_scale", "modes", "inflation")
_STATIC = ("hybrid_weight", "static", "static_length", "static_vertical_length", "static_floor")
_SHAPED = ("static_stretch", "static_angle", "trend_level", "trend_slope")
#: The options that each kind of covariance heeds.
OPTIONS = {
    "ensemble": ("members", "sampling", "float32", "taper", *_LOCALISED),
    "tsvd": ("rank", "float32"),
    "hybrid": ("members", "sampling", "float32", *_LOCALISED, *_STATIC, *_SHAPED),
    "auto": ("members", "sampling", "float32"),
    "fitted": ("members", "sampling"),
    "loaded": (),
}
# The options of a run that the error model has no use for.
_NOT_FITTED = ("save_covariance", "window", "solver", "alpha", "tolerance", "max_iterations", "huber", "log")
# Beyond this many observations a step, a solve over all their pairs costs more than one over modes.
_SPARSE_NETWORK = 3000
# Beyond this many, the members at the observed nodes take enough of each rank's memory to warn of it.
_GATHERED_QUIETLY = 12_000


def choose_kind(options: Options, sensors: bool) -> str:
    """The kind asked for, or implied by the options given. Options that it does not heed are cleared."""
    given = [name for name in dict.fromkeys(sum(OPTIONS.values(), ())) if getattr(options, name) is not None]
    if options.load_covariance and options.covariance:
        raise ValueError(f"give {option('covariance')} or {option('load_covariance')}, not both")
    order = ["auto"] * sensors + ["ensemble", "tsvd", "hybrid"]
    implied = next((kind for kind in order if set(given) <= set(OPTIONS[kind])), "ensemble")
    kind = "loaded" if options.load_covariance else options.covariance or implied
    others = [name for name in _NOT_FITTED if getattr(options, name) != getattr(Options, name)]
    if options.covariance == "fitted" or options.covariates:
        asked = option("covariates").rstrip("=") if options.covariates else option("covariance", "fitted")
        others = [name for name in others if name != "solver" or options.solver not in ("local", "dual")]
        others += [name for name in given if name not in OPTIONS["fitted"]]
        clashes = [option(name) for name in others + ["load_covariance"] * (kind == "loaded")]
        clashes += [option("covariance", kind)] * (options.covariance not in (None, "fitted"))
        if clashes or not sensors:
            fault = f"cannot go with {', '.join(clashes)}" if clashes else "is for sensors, and not for whole fields"
            raise ValueError(f"{asked} asks for the error model, which {fault}")
        kind = "fitted"
    elif sensors and kind == "auto" and not (options.covariance or given or others):
        kind = "fitted"
    if unused := [name for name in given if name not in OPTIONS[kind]]:
        warn(f"the {kind} covariance does not use {', '.join(map(option, unused))}")
        vars(options).update(dict.fromkeys(unused))
    if options.window and kind in ("tsvd", "loaded"):
        raise ValueError(f"{option('window')} needs members: use {option('covariance', 'ensemble')}, hybrid or auto")
    if options.window and options.sampling:
        raise ValueError(f"with {option('window')} the members are windows of steps; leave out {option('sampling')}")
    return kind


def field_labels(series: Share) -> Indices:
    """A number for each entry's field and component."""
    counts = [field.nodes for field in series.fields for _ in range(field.components)]
    return np.repeat(np.arange(len(counts)), counts)


def known_points(series: Share, purpose: str) -> Any:
    """The series' points, which a bare .npy lacks."""
    if series.points is None:
        raise ValueError(f"{purpose} needs positions, and {series.name} holds none; add {option('points')}")
    return series.points


class CovarianceBuilder:
    """Makes the covariance of any members. `settings` holds every number that it uses."""

    def __init__(self, options: Options, kind: str, series: Share, count: int) -> None:
        self.kind, self._series = kind, series
        defaults = {name: value for term in TERMS for name, value in term.defaults().items()}
        by_modes = count > _SPARSE_NETWORK and options.solver != "local"
        defaults |= {"rank": 0.99, "static": "modes" if by_modes else "soar", "float32": None}
        if not (options.cutoff or options.vertical_scale):
            defaults |= {"modes": None, "taper": None}
            if options.modes or options.taper:
                lengths = f"{option('cutoff')} or {option('vertical_scale')}"
                warn(f"{option('modes')} and {option('taper')} do nothing without {lengths}")
        elif by_modes or options.taper == "cosine":
            defaults["modes"] = 0.9
        given = {name: getattr(options, name) for name in OPTIONS[kind]}
        self.settings: dict[str, Any] = {key: defaults.get(key) if own is None else own for key, own in given.items()}
        if self.settings.get("static") == "diffusion":
            diffusion, others = option("static", "diffusion"), f"use {option('static', 'soar')} or modes"
            if not all(field.shape for field in series.fields):
                raise ValueError(f"{diffusion} needs a grid; on a mesh {others}")
            if any(nodes and nodes.jumps() for nodes in series.layout):
                raise ValueError(
                    f"{diffusion} needs a grid whose neighbours are stored in order, but that of {series.name} "
                    f"has a jump, as from 9°E to 350°E; sort its coordinates, or {others}"
                )
        paired = self.settings.get("modes") == "exact" or self.settings.get("static") in CORRELATIONS
        if series.divided and paired and count > _GATHERED_QUIETLY:
            either = f"{option('modes', 'exact')} or {option('static', 'soar')}"
            warn(f"with {either}, every rank holds the members at all the observed nodes")

    def adopt(self, tuned: dict[str, Any]) -> None:
        """Take up what `tune` chose."""
        self.settings |= {name: value for name, value in tuned.items() if name != "sigma"}
        self.settings["static"] = tuned.get("static", "soar")
        self.settings["modes"] = "exact" if tuned["cutoff"] or tuned["vertical_scale"] else None

    @cached_property
    def _terms(self) -> list[Any]:
        """Kept from one step's members to the next, since a localisation is costly to make."""
        return [term.of(self.settings) for term in TERMS]

    def build(self, members: Array) -> Covariance:
        """The covariance of (N, n) members."""
        series, settings = self._series, self.settings
        if self.kind == "tsvd":
            dtype = np.float32 if settings["float32"] else np.float64
            # A vector's components share a unit, so they are one field here.
            sizes = [field.nodes * field.components for field in series.fields]
            fields = np.repeat(np.arange(len(sizes)), sizes)
            return TruncatedSVD(members, settings["rank"], fields=fields, dtype=dtype, **series.collective)
        if self.kind == "ensemble":
            points = known_points(series, "localisation") if settings["cutoff"] or settings["vertical_scale"] else None
            return self._terms[TERMS.index(EnsembleTerm)].covariance(members, points, **series.collective)
        entries = (np.split(np.arange(series.size)[field.entries], field.components) for field in series.fields)
        grids = list(zip(series.layout, entries, strict=True))
        points = known_points(series, "a hybrid covariance")
        domain = Domain(members, points, field_labels(series), ranks=series.ranks, grids=grids)
        tunable = (settings["static"] in CORRELATIONS or settings["static_length"] == 0) and not settings["float32"]
        return assemble(domain, settings) if tunable else sum_of_terms(self._terms, domain)
