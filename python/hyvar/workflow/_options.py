"""The options of `assimilate`, which are also the flags of ``hyvar run``. Each is declared here, once."""

# ruff: noqa: RUF009
import contextlib
import dataclasses
import datetime as dt
import difflib
import inspect
import math
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hyvar._checks import Array
from hyvar._limits import parse_limit
from hyvar._warnings import option
from hyvar.covariance import METHODS, TAPERS
from hyvar.io import STAMPS, paths_in
from hyvar.solvers import SOLVERS


class Kind(NamedTuple):
    convert: Callable[[str], Any]
    valid: Callable[[Any], bool] = lambda value: True
    wanted: str = "text"

    def __call__(self, text: str) -> Any:
        with contextlib.suppress(ValueError):
            if self.valid(value := self.convert(text)):
                return value
        raise ValueError(f"must be {self.wanted}, not {text!r}")


def _number(text: str) -> int | float:
    return int(text) if text.isdigit() else float(text)


def _is_count_or_fraction(value: int | float) -> bool:
    return value >= 1 if isinstance(value, int) else 0 < value <= 1


def _modes(text: str) -> Any:
    parts = (text,) if text == "exact" else tuple(map(_number, text.replace("x", ",").split(",")))
    return parts[0] if len(parts) == 1 else parts


def _bound(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    return name, float(value)


def _column(text: str) -> tuple[str, str]:
    role, name = text.split("=", 1)
    return role.strip().lower(), name


def _limit(text: str) -> tuple[str, float]:
    name, value = text.split("=", 1)
    return name, parse_limit(name, value)


def choice(*words: str) -> Kind:
    return Kind(str, words.__contains__, f"one of {', '.join(map(repr, words))}")


TEXT, PATH = Kind(str), Kind(Path)
FINITE = Kind(float, math.isfinite, "a finite number")
POSITIVE = Kind(float, lambda value: 0 < value < math.inf, "a positive number")
NOT_NEGATIVE = Kind(float, lambda value: 0 <= value < math.inf, "a number of 0 or more")
SHARE = Kind(float, lambda value: 0 <= value <= 1, "between 0 and 1")
COUNT = Kind(int, lambda value: value >= 1, "a whole number of 1 or more")
SEED = Kind(int, lambda value: value >= 0, "a whole number of 0 or more")
RANK = Kind(_number, _is_count_or_fraction, "a count, or a fraction of the variance like 0.9")
MEMBERS = Kind(lambda text: text if text == "all" else int(text), lambda n: n == "all" or n >= 2, "2 or more, or all")
BOUND = Kind(_bound, lambda bound: math.isfinite(bound[1]), "a finite number")
COLUMN = Kind(_column, wanted="ROLE=NAME, like value=NO2_raw")
LIMIT = Kind(_limit, wanted="size=, inflation= or width= and a positive number, like size=20GB")
MODES = Kind(
    _modes,
    lambda m: m == "exact" or all(map(_is_count_or_fraction, m if isinstance(m, tuple) else [m])),
    "a count, a pair like 3,3, a fraction of the variance or exact",
)


def as_words(value: Any) -> list[str]:
    """A Python value as the words that would follow its flag, one for each time that the flag is given."""
    if isinstance(value, Mapping):
        return [f"{key}={item}" for key, item in value.items()]
    if isinstance(value, Collection) and not isinstance(value, str) and getattr(value, "ndim", 1) != 0:
        return [",".join(as_words(item)) for item in value]
    if isinstance(value, dt.timedelta | np.timedelta64):
        return [str(np.timedelta64(value) / np.timedelta64(1, "s"))]
    return [os.fspath(value) if isinstance(value, os.PathLike) else str(value)]


class Form(NamedTuple):
    """How an option is given. `word` stands for its value in the help, and a switch has none.

    Without a `kind` the value is data: paths, or an object in memory. `alone` is the value that True stands for.
    """

    word: str
    kind: Kind | None
    help: str
    repeats: bool = False
    alone: Any = None


def _takes(word: str, kind: Kind | None, help: str, default: Any = None, **form: Any) -> Any:
    return dataclasses.field(default=default, metadata={"form": Form(word, kind, help, **form)})


def _switch(help: str, default: bool | None = False) -> Any:
    return _takes("", None, help, default)


@dataclass
class Options:
    """Checked values. Their order is that of the settings in summary.json."""

    background: Any = _takes("SRC", None, "the model's output: .vtu, .pvtu, .pvd, NetCDF or .npy", repeats=True)
    observations: Any = _takes("SRC", None, "a sensor table, or fields paired with the steps in order", repeats=True)
    field: list[str] | None = _takes("NAME", TEXT, "the field to analyse; repeat it for several", repeats=True)
    magnitude: bool = _switch("analyse a vector's length, not its components")
    observed_field: list[str] | None = _takes(
        "NAME",
        TEXT,
        "what the sensors read, like Velocity:x; NAME=THEIRS if observed fields call it something else",
        repeats=True,
    )
    sigma: list[float] | None = _takes(
        "S", POSITIVE, "the observation error's standard deviation; once, or once for each observed field", repeats=True
    )
    points: Any = _takes("FILE", None, "a .npy of the nodes' positions, for a .npy background")
    height: float | None = _takes("Z", FINITE, "the z or level of sensors that the table gives none")
    time_step: float | None = _takes("DT", POSITIVE, "the time between steps, if the files give none")

    sites: Any = _takes("FILE", None, "a list of sites with x, y, z or latitude and longitude")
    species: list[str] | None = _takes(
        "NAME", TEXT, "the quantity to read, where the table has several; one for each field", repeats=True
    )
    column: Any = _takes("ROLE=NAME", COLUMN, "name the column for time, site, x, value and so on", repeats=True)
    missing: list[str] | None = _takes("MARK", TEXT, "a mark for a missing value, like -200; repeatable", repeats=True)
    good_flags: list[str] | None = _takes("FLAG", TEXT, "a quality flag of readings to keep; repeatable", repeats=True)
    day_first: bool | None = _switch("01/02/2024 is 1 February", None)
    timezone: str | None = _takes("ZONE", TEXT, "of times with no offset, like Europe/London (default: UTC)")
    stamp: str | None = _takes(
        "PART", choice(*STAMPS), "what a time marks of its period: start, middle, end or instant"
    )
    decimal: str | None = _takes("MARK", choice(".", ","), "the decimal mark, if no number shows it")
    encoding: str | None = _takes("NAME", TEXT, "of a text table that is not Unicode or Windows-1252")
    sheet: str | None = _takes("NAME", TEXT, "the workbook's sheet")
    unit: str | None = _takes("UNIT", TEXT, "keep only the readings in this unit, or state the unit if they have none")
    scale: float = _takes("F", POSITIVE, "convert by hand: multiply readings by this", 1.0)
    offset: float = _takes("V", FINITE, "then add this, like 273.15", 0.0)
    model_unit: list[str] | None = _takes(
        "UNIT",
        TEXT,
        "the model's unit, if its files state none or a wrong one; one for each observed field",
        repeats=True,
    )
    conditions: list[str] | None = _takes(
        "T,P", TEXT, "of the air, like 20degC,1013.25hPa, for converting between ppb and ug/m3", repeats=True
    )
    limit: Any = _takes(
        "NAME=N", LIMIT, "raise a limit on any input: size=20GB, inflation=1000 or width=N", repeats=True
    )
    time_tolerance: str | None = _takes("SPAN", TEXT, "how far a reading may be from a step (default: half a step)")
    time_origin: str | None = _takes("DATE", TEXT, "the date from which times count seconds, or the first step number")

    covariance: Any = _takes(
        "KIND",
        choice("ensemble", "tsvd", "hybrid", "auto", "fitted"),
        "fitted (the error model; default for sensors), auto, hybrid, tsvd, or ensemble (default for fields)",
    )
    covariates: Any = _takes("NAME", None, "a field of the model that helps to explain its error", repeats=True)
    ensemble: Any = _takes("SRC", None, "your own members, in place of sampling the background", repeats=True)
    members: Any = _takes("N", MEMBERS, "how many to sample (default: 40), or all steps: all")
    sampling: str | None = _takes("HOW", choice(*METHODS), "coherent (the default), independent or mean")
    rank: Any = _takes("R", RANK, "of tsvd: a count, or a share of variance (0.99)")
    cutoff: float | None = _takes("L", POSITIVE, "where the horizontal taper reaches zero (default: none)")
    taper: str | None = _takes("SHAPE", choice(*TAPERS), "gaspari-cohn (the default) or cosine")
    vertical_scale: float | None = _takes("L", POSITIVE, "of the vertical taper (default: none)")
    modes: Any = _takes(
        "M",
        MODES,
        "of the tapers: a count, a pair like 3,3, a share (0.9) or exact (for up to 3,000 readings a step)",
        repeats=True,
    )
    inflation: float | None = _takes("F", POSITIVE, "multiplies the spread (default: 1)")
    hybrid_weight: float | None = _takes("W", SHARE, "the ensemble's share of a hybrid (default: 0.9)")
    static: Any = _takes(
        "KIND",
        choice("soar", "modes", "diffusion", "exponential"),
        "soar (the default for up to 3,000 readings a step), its leading modes, diffusion on a grid, or exponential",
    )
    static_length: float | None = _takes("L", NOT_NEGATIVE, "default: a tenth of the domain")
    static_vertical_length: float | None = _takes("L", POSITIVE, "default: a quarter of its height")
    static_floor: float | None = _takes("F", SHARE, "the share of static variance that is uniform (0)")
    static_stretch: float | None = _takes("R", POSITIVE, "how many times as long the static length is one way (1)")
    static_angle: float | None = _takes("DEG", FINITE, "that direction, in degrees from x or east to y or north (0)")
    trend_level: float | None = _takes("F", NOT_NEGATIVE, "the error in the field's level, in multiples of the spread")
    trend_slope: float | None = _takes("F", NOT_NEGATIVE, "the same for its change over half of the domain")
    float32: bool | None = _switch("store the members in single precision", None)
    save_covariance: Path | None = _takes("FILE", PATH, "keep it for later runs")
    load_covariance: Path | None = _takes("FILE", PATH, "use one that was saved")
    seed: int = _takes("N", SEED, "of the sampling and the tuning (default: 0)", 0)

    window: int | None = _takes("T", COUNT, "analyse T steps together, by 4DEnVar")
    solver: str = _takes("NAME", choice(*SOLVERS), f"{', '.join(SOLVERS)} (default: auto, the cheapest)", "auto")
    alpha: float = _takes("A", POSITIVE, "the background's weight (default: 1)", 1.0)
    tolerance: float = _takes("E", POSITIVE, "of cg and lbfgs (default: 1e-8)", 1e-8)
    max_iterations: int | None = _takes("N", COUNT, "of cg and lbfgs, for each step")
    min: Any = _takes("V", BOUND, "clip the analysis to this minimum; FIELD=V for several fields", repeats=True)
    max: Any = _takes("V", BOUND, "clip the analysis to this maximum; FIELD=V for several fields", repeats=True)
    background_check: float | None = _takes("K", POSITIVE, "reject readings K deviations off (3)", alone=3.0)
    huber: float | None = _takes("K", POSITIVE, "a residual beyond K sigma costs linearly (1.5)", alone=1.5)
    log: float | None = _takes("OFFSET", NOT_NEGATIVE, "analyse log(field + OFFSET)", alone=0.0)
    threads: int | None = _takes("N", COUNT, "default: OMP_NUM_THREADS, or every core")

    out: Path | None = _takes("DIR", PATH, "the folder for the results")
    at: Any = _takes("FILE", None, "a list of sites at which to write values and intervals too")
    overwrite: bool = _switch("replace earlier results there")
    resume: bool = _switch("complete an interrupted run with the same options and inputs")
    no_std: bool = _switch("leave out the standard deviation")
    no_report: bool = _switch("leave out report.html")
    quiet: bool = _switch("print only warnings and errors")


FORMS: dict[str, Form] = {own.name: own.metadata["form"] for own in dataclasses.fields(Options)}
#: The options that hold paths, or objects in memory.
DATA = [name for name, form in FORMS.items() if form.word and form.kind is None and name != "covariates"]


def between(first: str, last: str) -> list[str]:
    """A run of the options' names."""
    return list(FORMS)[list(FORMS).index(first) : list(FORMS).index(last) + 1]


def signature() -> inspect.Signature:
    """That of `assimilate`, for help and for completion in an editor."""
    defaults = {name: getattr(Options, name) for name in between("field", "quiet")}
    defaults |= {"month_first": False, "comm": None}
    data = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in ("model", "readings")]
    rest = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=own) for name, own in defaults.items()]
    return inspect.Signature(data + rest)


def _checked(form: Form, value: Any) -> Any:
    is_bool = isinstance(value, bool | np.bool_)
    if not form.word:
        if not is_bool:
            raise ValueError(f"must be True or False, not {value!r}")
        return bool(value)
    if form.kind is None:
        return (form.repeats and paths_in(value)) or value
    if is_bool and form.alone is not None:
        return form.alone if value else None
    if is_bool or not (form.repeats or len(as_words(value)) == 1):
        raise ValueError(f"must be {form.kind.wanted}, not {value!r}")
    values = [form.kind(word) for word in as_words(value)]
    return values or None if form.repeats else values[0]


def named_covariates(given: Any) -> dict[str, Any]:
    """By name, an array, or None for a field of the model."""
    if isinstance(given, Mapping):
        return {str(name): given[name] for name in given}
    numbers = isinstance(given, list | tuple) and len(given) and all(isinstance(x, int | float) for x in given)
    named: dict[str, Any] = {}
    for number, item in enumerate(given if isinstance(given, list | tuple) and not numbers else [given], 1):
        is_name = isinstance(item, str)
        name = item if is_name else str(getattr(item, "name", None) or f"array {number}")
        if name in named and not (is_name and named[name] is None):
            name = f"{name} {number}"
        named[name] = None if is_name else item
    return named


def checked_options(model: Any, readings: Any, given: Mapping[str, Any]) -> Options:
    """Options from Python values or from a command line's words. None leaves one at its default."""
    options, given = Options(paths_in(model) or model, paths_in(readings) or readings), dict(given)
    if given.pop("month_first", False):
        if given.get("day_first"):
            raise ValueError("give day_first=True or month_first=True, not both")
        given["day_first"] = False
    for name, value in given.items():
        if name not in (known := between("field", "quiet")):
            near = "".join(f"; did you mean {other}=?" for other in difflib.get_close_matches(name, known, 1))
            raise TypeError(f"assimilate() has no option {name!r}{near}")
        try:
            if name == "covariates" and value is not None:
                options.covariates = named_covariates(value) or None
            elif value is not None:
                setattr(options, name, _checked(FORMS[name], value))
        except ValueError as error:
            raise ValueError(f"{option(name).rstrip('=')} {error}") from None
    for name in ("min", "max", "column", "limit"):
        pairs = getattr(options, name) or ()
        if twice := [key for key, value in pairs if dict(pairs)[key] != value]:
            raise ValueError(
                f"{option(name).rstrip('=')} is given twice{f' for {twice[0]}' * bool(twice[0])}; give it once"
            )
    if options.modes is not None:
        options.modes = options.modes[0] if len(options.modes) == 1 else tuple(options.modes)
    options.float32 = options.float32 or None
    if options.resume and (options.overwrite or not options.out):
        raise ValueError("resume=True completes a run in the folder out=, and cannot go with overwrite=True")
    if options.at is not None and not options.out:
        raise ValueError("at= writes a file in the folder out=; without one, use the result's at method")
    return options


def field_bounds(options: Options, names: list[str]) -> Array | None:
    """(2, fields): each field's lower and upper bound. None if there are none."""
    if not options.min and not options.max:
        return None
    bounds = np.repeat([[-np.inf], [np.inf]], len(names), axis=1)
    for row, side in zip(bounds, ("min", "max"), strict=True):
        for name, value in getattr(options, side) or ():
            if name not in names and (name or len(names) > 1):
                raise ValueError(f"write {option(side, {'FIELD': value})}, where FIELD is one of {', '.join(names)}")
            row[names.index(name) if name else 0] = value
    if np.any(bounds[0] > bounds[1]):
        raise ValueError(f"{option('min')} is above {option('max')}")
    return bounds
