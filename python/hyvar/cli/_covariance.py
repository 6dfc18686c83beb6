"""From the command line's options to a covariance."""

import argparse
from functools import partial
from typing import Any

import numpy as np

import hyvar as hv
from hyvar._checks import Array, Indices
from hyvar._warnings import warn
from hyvar.cli._options import flag
from hyvar.cli._share import Undivided
from hyvar.io import Series
from hyvar.tuning import build_covariance
from hyvar.tuning._domain import Domain
from hyvar.tuning._sampling import DENSE_NETWORK

_LOCALISED = ("cutoff", "vertical_scale", "modes", "inflation")
_STATIC = ("hybrid_weight", "static", "static_length", "static_vertical_length", "static_floor")
#: The options that each kind of covariance heeds.
OPTIONS = {
    "ensemble": ("members", "sampling", "float32", "taper", *_LOCALISED),
    "tsvd": ("rank", "float32"),
    "hybrid": ("members", "sampling", "float32", *_LOCALISED, *_STATIC),
    "auto": ("members", "sampling", "float32"),
    "loaded": (),
}
# Beyond this many observations a step, a solve over all their pairs costs more than one over modes.
_SPARSE_NETWORK = 3000
_STATIC_SHARE = 0.95


def choose_kind(args: argparse.Namespace, sensors: bool) -> str:
    """The kind asked for, or implied by the options given. Options that it does not heed are cleared."""
    given = [name for name in dict.fromkeys(sum(OPTIONS.values(), ())) if getattr(args, name) is not None]
    if args.load_covariance and args.covariance:
        raise ValueError("give --covariance or --load-covariance, not both")
    order = ["auto"] * sensors + ["ensemble", "tsvd", "hybrid"]
    implied = next((kind for kind in order if set(given) <= set(OPTIONS[kind])), "ensemble")
    kind = "loaded" if args.load_covariance else args.covariance or implied
    if unused := [name for name in given if name not in OPTIONS[kind]]:
        warn(f"the {kind} covariance does not use {', '.join(map(flag, unused))}")
        vars(args).update(dict.fromkeys(unused))
    if args.window and kind in ("tsvd", "loaded"):
        raise ValueError("--window needs members: use --covariance ensemble, hybrid or auto")
    if args.window and args.sampling:
        raise ValueError("with --window the members are windows of the series; leave out --sampling")
    return kind


def require_divisible(args: argparse.Namespace, kind: str, sensors: bool) -> None:
    """Raise `Undivided` for a covariance that only exists whole."""
    whole = {
        "--covariance auto with observed fields": kind == "auto" and not sensors,
        "--save-covariance": args.save_covariance,
        "--load-covariance": args.load_covariance,
        "--static diffusion": args.static == "diffusion",
        "--static-length 0": args.static_length == 0,
    }
    if option := next((option for option, given in whole.items() if given), None):
        raise Undivided(option)


def field_labels(series: Series) -> Indices:
    """A number for each entry's field and component."""
    counts = [field.nodes for field in series.fields for _ in range(field.components)]
    return np.repeat(np.arange(len(counts)), counts)


def known_points(series: Series, purpose: str) -> Any:
    """The series' points, which a bare .npy lacks."""
    if series.points is None:
        raise ValueError(f"{purpose} needs positions, and {series.files[0]} holds none; add --points FILE")
    return series.points


def _static_modes(sigma: Array, taper: Any) -> Any:
    """Two members of ±sigma/√2 have the covariance sigma sigmaᵀ, which the taper turns into a static part."""
    part: Any = hv.EnsembleCovariance(np.outer([1, -1], sigma / 2**0.5), taper)
    # They have no runs, so through a window they must persist as any static covariance does.
    part._extended = partial(hv.Covariance._extended, part)
    return part


class Recipe:
    """Makes the covariance of any members. `settings` holds every number that it uses."""

    def __init__(self, args: argparse.Namespace, kind: str, series: Series, count: int) -> None:
        self.kind, self._series, self._comm = kind, series, series._ranks.comm
        self._dtype = np.float32 if args.float32 else np.float64
        self._taper: Any = None
        defaults: dict[str, Any] = {"inflation": 1.0, "rank": 0.99, "hybrid_weight": 0.9, "static_floor": 0.0}
        self.settings = {name: getattr(args, name) for name in OPTIONS[kind]}
        localised = args.cutoff or args.vertical_scale
        if not localised and (args.modes or args.taper):
            warn("--modes and --taper do nothing without --cutoff or --vertical-scale")
        if localised:
            sparse = count <= _SPARSE_NETWORK and args.taper != "cosine"
            defaults |= {"modes": "exact" if sparse else 0.9, "taper": "gaspari-cohn"}
        gridded = all(field.shape for field in series.fields)
        defaults["static"] = "soar" if count <= _SPARSE_NETWORK else "modes"
        for name in set(self.settings) & set(defaults):
            self.settings[name] = defaults[name] if self.settings[name] is None else self.settings[name]
        if self.settings.get("static") == "diffusion" and not gridded:
            raise ValueError("--static diffusion needs a grid; on a mesh use --static soar or modes")
        if self.settings.get("static") == "diffusion" and any(layout and layout.jumps() for layout in series._layout):
            raise ValueError(
                f"--static diffusion needs a grid whose neighbours are stored in order, but that of {series.files[0]} "
                "has a jump, as from 9°E to 350°E; sort its coordinates, or use --static soar or modes"
            )
        paired = self.settings.get("modes") == "exact" or self.settings.get("static") == "soar"
        if self._comm is not None and paired and count > DENSE_NETWORK:
            warn("with --modes exact or --static soar, every rank holds the members at all the observed nodes")
        if kind == "tsvd" and len(series.fields) > 1:
            warn("a truncated SVD favours the field with the largest numbers; an ensemble treats units alike")

    def adopt(self, tuned: dict[str, Any]) -> None:
        """Take up what `tune` chose."""
        self.settings |= {name: value for name, value in tuned.items() if name != "sigma"} | {"static": "soar"}
        self.settings["modes"] = "exact" if tuned["cutoff"] or tuned["vertical_scale"] else None

    def build(self, members: Array) -> Any:
        """The covariance of (N, n) members."""
        if self.kind == "tsvd":
            return hv.TruncatedSVD(members, self.settings["rank"], dtype=self._dtype, comm=self._comm)
        if self.kind == "ensemble":
            return self._ensemble(members)
        known_points(self._series, "a hybrid covariance")
        weight = self.settings["hybrid_weight"]
        linear = self.settings["static"] != "soar" and self.settings["static_length"] != 0
        if not linear and not self.settings["float32"]:
            return self._tunable(members, weight)
        terms = [(weight, self._ensemble(members))] if weight else []
        if weight < 1:
            terms.append((1 - weight, self._linear_static(members) if linear else self._tunable(members, 0.0)))
        return hv.HybridCovariance(terms)

    def _tunable(self, members: Array, weight: float) -> Any:
        """The hybrid that `tune` searches over."""
        chosen = {name: self.settings[name] for name in (*_LOCALISED, *_STATIC) if name != "static"}
        chosen |= {"modes": chosen["modes"] or "exact", "hybrid_weight": weight}
        return build_covariance(
            members, self._series.points, fields=field_labels(self._series), comm=self._comm, **chosen
        )

    def _ensemble(self, members: Array) -> Any:
        cutoff, scale = self.settings["cutoff"], self.settings["vertical_scale"]
        if self._taper is None and (cutoff or scale):
            shape = hv.CosineTaper if self.settings.get("taper") == "cosine" else hv.GaspariCohn
            self._taper = hv.Localisation(
                known_points(self._series, "localisation"),
                shape(cutoff) if cutoff else None,
                hv.InverseQuadratic(scale) if scale else None,
                modes=self.settings["modes"],
                comm=self._comm,
            )
        inflation = self.settings["inflation"]
        return hv.EnsembleCovariance(members, self._taper, inflation=inflation, dtype=self._dtype, comm=self._comm)

    def _linear_static(self, members: Array) -> Any:
        """The static part at a cost linear in n, with the spread and default lengths of `build_covariance`."""
        series, settings = self._series, self.settings
        domain = Domain(members, series.points, field_labels(series), ranks=series._ranks)
        sigma = settings["inflation"] * domain.static_sigma(settings["static_floor"])
        across = settings["static_length"] or domain.width / 10
        up = settings["static_vertical_length"] or (domain.height / 4 if domain.points.vertical is not None else 0)
        parts: list[Any] = []
        for field, layout in zip(series.fields, series._layout, strict=True):
            assert layout is not None
            components = np.split(np.arange(series.size)[field.entries], field.components)
            if settings["static"] == "modes":
                points = series.points[components[0]]  # type: ignore[index]
                vertical = hv.SOAR(up) if up else None
                taper = hv.Localisation(points, hv.SOAR(across), vertical, modes=_STATIC_SHARE, comm=self._comm)
                parts += [_static_modes(sigma[own], taper) for own in components]
                continue
            assert field.shape is not None
            spacing, periodic = layout.spacing()
            length = [up or 1.0, across, across][-len(field.shape) :]
            options: Any = {"length": length, "order": 2, "periodic": periodic, "spacing": spacing}
            for own in components:
                mask = ~domain.active[own].reshape(field.shape)
                parts.append(hv.DiffusionCovariance(field.shape, sigma[own], mask=mask, **options))
        return parts[0] if len(parts) == 1 else hv.BlockCovariance(parts)
