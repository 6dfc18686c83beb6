"""The one call."""

import contextlib
from collections.abc import Iterator
from typing import Any

from threadpoolctl import threadpool_limits

from hyvar._claims import claimed, claimed_file
from hyvar._config import __version__
from hyvar._limits import limits
from hyvar._parallel import SERIAL, Ranks, Undivided
from hyvar._warnings import called_by, filtered, warn
from hyvar.kernels import set_threads
from hyvar.workflow._identity import identity
from hyvar.workflow._options import Options, checked_options, signature
from hyvar.workflow._result import Assimilation
from hyvar.workflow._run import complete

ONE_RUN = "the ranks share one run, so start different runs separately"


def assimilate(model: Any, readings: Any, *, comm: Any = None, **options: Any) -> "Assimilation | Any":
    """Correct a model's output with measurements: everything that ``hyvar run`` does, in one call.

    It reads both inputs, matches the readings to the model's steps and nodes, fits an error model or chooses a
    covariance, analyses every step, and scores the result at sites left out. Each option is a flag of ``hyvar run``,
    with underscores. An option that the command line repeats takes a list, and None leaves any option at its default.

    Parameters
    ----------
    model : path, list of paths, xarray object, array or Series
        The background. A path is a file, a folder or a glob of VTK, NetCDF or .npy files. An array has its steps
        along the first axis, and a last axis of up to three is taken for a vector's components.
    readings : path, DataFrame, SensorTable, Observations, or anything that `model` may be
        A table of sensor readings in any layout that `hyvar.io.read_sensors` knows, or whole fields whose steps
        pair with the model's by time, or in order if they share no times. Declared units are converted to the
        model's. `Observations` have one row for each step and a linear operator. The operator
        acts on a step of an array or an xarray object as it is flattened, and on a state of files as
        `hyvar.io.Series.read` gives it.
    field : str or list of str, optional
        The variables to analyse together. Not needed if the model has only one.
    magnitude : bool
        Analyse a vector's length, and not its components.
    observed_field : str, list or dict, optional
        What the readings measure, like ``"Velocity:x"``, with ``{"NAME": "THEIRS"}`` if they call it something else.
        By default it is every field that they name, or else the first.
    sigma : float or list of float, optional
        The observation error's standard deviation, in the model's unit: one number, or one for each observed field.
        A table's own column comes first. If there is neither, the error model or ``covariance="auto"`` estimates it.
    points : (n, 1..3) array, Points, or path of a .npy file, optional
        The nodes' positions, for a model that holds none. Use `sphere_points` for latitudes and longitudes.
    height : float, optional
        The z or level of sensors that the table gives none.
    time_step : float or timedelta, optional
        The time between steps, for a model that has no times.
    sites : path or DataFrame, optional
        A list of sites with x, y, z or latitude and longitude.
    species : str or list of str, optional
        The quantities to read from a table of several. By default they are those that are named like the fields.
    column : dict, optional
        Column names by role, like ``{"value": "NO2_raw"}``, for those that are not recognised.
    missing, good_flags, day_first, timezone, stamp, decimal, encoding, sheet, unit, scale, offset
        How to read the table, as for `hyvar.io.read_sensors`.
    model_unit : str or list of str, optional
        The unit of each observed field, if the model states none or a wrong one.
    conditions : str or list of str, optional
        The air's temperature and pressure, like ``"20degC,1013.25hPa"``, for converting between ppb and µg/m³. Add a
        molar mass, like ``"92g/mol"``, for an uncommon gas.
    limit : dict, optional
        Higher limits on the inputs, like ``{"size": "20GB"}``, as for `limits`.
    month_first : bool
        The same as ``day_first=False``.
    time_tolerance : float, str or timedelta, optional
        How far a reading may be from a step, like ``"30min"``. By default it is half the median interval, or
        nothing beyond a step's period.
    time_origin : date or int, optional
        The date from which numeric times count. For a column of steps, the first step's number.
    covariance : {"fitted", "auto", "ensemble", "hybrid", "tsvd"}, optional
        By default ``"fitted"`` for sensors, which fits an error model to the readings, and ``"ensemble"`` for whole
        fields. ``"auto"`` tunes a hybrid. Options that only another kind heeds choose that kind. For sensors,
        `members`, `sampling`, `float32`, `save_covariance`, `window`, `huber`, `log` and the solver's options choose
        ``"auto"``, and so do inputs that the error model cannot serve, such as several fields.
    covariates : str, array, list or dict, optional
        Fields that help the error model to explain the model's error, such as elevation: names of the model's own
        variables, or arrays on its nodes, which a dict names. A column of the same name among the readings or the
        sites gives the value at a sensor.
    ensemble : anything that `model` may be, optional
        Your own members, in place of sampling the model's steps: a series of them, data with a member dimension,
        or a list with one folder for each member's run.
    members : int or "all", optional
        How many members to sample. By default it is 40, or every step for ``"fitted"`` and ``"auto"`` where they fit
        in memory.
    sampling : {"coherent", "independent", "mean"}, optional
        How a member is drawn from a group of steps, as for `sample_ensemble`.
    rank : int or float, optional
        Of ``"tsvd"``: a count, or a share of the variance (0.99 by default).
    cutoff, vertical_scale : float, optional
        Where the horizontal taper reaches zero, and the scale of the vertical one. By default there is no taper.
        Lengths are in the mesh's unit, or in kilometres on a sphere.
    taper : {"gaspari-cohn", "cosine"}, optional
        The horizontal taper's shape.
    modes : int, float, pair or "exact", optional
        The tapers' modes, as for `Localisation`. By default they are exact for up to 3,000 readings a step, and
        otherwise hold 0.9 of the variance.
    inflation, hybrid_weight, static_length, static_vertical_length, static_floor : float, optional
        The hybrid's settings, as for `hyvar.tuning.build_covariance`. An ensemble takes `inflation` too.
    static : {"soar", "modes", "diffusion", "exponential"}, optional
        The hybrid's static part: SOAR, its leading modes, diffusion on a grid, or an exponential correlation. By
        default it is SOAR for up to 3,000 readings a step, and otherwise its modes.
    static_stretch, static_angle, trend_level, trend_slope : float, optional
        The static part's stretch and the hybrid's trend, as for `hyvar.tuning.build_covariance`.
    float32 : bool, optional
        Store the members in single precision.
    save_covariance, load_covariance : path, optional
        A file to keep the covariance in, or to take it from.
    seed : int
        Of the sampling and the tuning.
    window : int, optional
        Analyse this many steps together, by `envar4d`.
    solver, alpha, tolerance, max_iterations
        As for `var3d`, except that ``solver="auto"`` takes the local solver if the exact answer would be slow. The
        result then says so, with its measured distance from that answer.
    min, max : float or dict, optional
        Bounds to clip the analysis to. With several fields, give them by name, like ``{"no2": 0}``. The error
        model clips at zero by itself if neither the model nor the readings are ever negative.
    background_check : float or True, optional
        Reject readings that are this many standard deviations off. True means 3.
    huber : float or True, optional
        A residual beyond this many sigma costs linearly. True means 1.5.
    log : float or True, optional
        Analyse log(field + this offset). True means 0.
    threads : int, optional
        For the kernels and BLAS, during this call. By default, ``OMP_NUM_THREADS`` or every core.
    out : path, optional
        A folder for the results, summary.json and report.html. Steps are then streamed to it, and memory does not
        grow with their number. Without it the results are kept in memory, and nothing is written.
    at : path or DataFrame, optional
        A list of sites whose values and 95% intervals are written to analysis_at_sites.csv in `out`. Without `out`,
        use `Assimilation.at`.
    overwrite : bool
        Replace earlier results in `out`. An input is never replaced, and a folder that another run is using is refused.
    resume : bool
        Complete an interrupted run in `out` that had the same options and inputs.
    no_std, no_report : bool
        Leave out the standard deviation, or report.html.
    quiet : bool
        Show no progress bar, and log nothing to the ``"hyvar"`` logger. Warnings are still given.
    comm : MPI communicator, optional
        Every rank passes the same arguments, and they divide the nodes. The first gets the result, the others None.
        Different arguments or data are an error.

    Returns
    -------
    Assimilation
        The analysis in the model's own form, its uncertainty and its score.

    See Also
    --------
    var3d, tune : The layer below, for arrays that are already matched.
    Analyser : Keeps its set-up from one step of a running model to the next.

    References
    ----------
    Lim et al., "Hybrid Data Assimilation: an Ensemble-Variational Approach".

    Examples
    --------
    >>> import pandas as pd
    >>> x = np.linspace(0, 1, 11)
    >>> model = np.outer([1.0, 2.0, 3.0], 1 + x)
    >>> readings = pd.DataFrame({"step": [0, 1, 2], "x": 0.5, "value": [2.0, 3.5, 5.0]})
    >>> result = hv.assimilate(model, readings, points=x, sigma=0.01, covariance="ensemble")
    >>> result.state[:, 5].round(2)
    array([2. , 3.5, 5. ])
    """
    ranks, warnings = Ranks(comm), list[str]()

    def is_new(message: str, category: type) -> bool:
        if new := message not in warnings:
            warnings.append(message)
        return new

    with called_by("assimilate"), filtered(is_new), contextlib.ExitStack() as stack:
        with ranks.together():
            checked = _agreed(model, readings, options, ranks)
            if checked.out and ranks.rank == 0:
                stack.enter_context(claimed(checked.out))
            if checked.save_covariance and ranks.rank == 0:
                stack.enter_context(claimed_file(checked.save_covariance))
            stack.enter_context(_threads(checked.threads))
            stack.enter_context(limits(**dict(checked.limit or ())))
        try:
            return complete(checked, ranks, warnings)
        except Undivided as reason:
            warn(f"{reason} cannot be divided among ranks, so the first does all the work")
            return complete(checked, SERIAL, warnings) if ranks.rank == 0 else None


assimilate.__signature__ = signature()  # type: ignore[attr-defined]


def _agreed(model: Any, readings: Any, given: dict[str, Any], ranks: Ranks) -> Options:
    """The options, once it is known that every rank has the same."""
    if not ranks.many:
        return checked_options(model, readings, given)
    ranks.agree({"the version of hyvar": __version__})
    try:
        options = checked_options(model, readings, given)
    except (TypeError, ValueError) as error:
        ranks.agree({"the arguments": f"unsound ones ({error})"}, ONE_RUN)
        raise
    ranks.agree({"the arguments": "sound ones"}, ONE_RUN)
    ranks.agree(identity(options), ONE_RUN)
    return options


@contextlib.contextmanager
def _threads(count: int | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if count is not None:
            stack.callback(set_threads, set_threads(count))
            stack.enter_context(threadpool_limits(count, "blas"))
        yield
