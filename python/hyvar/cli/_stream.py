"""``hyvar run``: read a block of steps, analyse it, write it, and go on."""

import argparse
import contextlib
import copy
import importlib.util
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import hyvar as hv
from hyvar._atomic import write_text
from hyvar._checks import Array
from hyvar._parallel import SERIAL, Ranks
from hyvar._warnings import warn
from hyvar.cli._console import one_line_warnings, progress, say
from hyvar.cli._journal import Journal
from hyvar.cli._problem import Problem
from hyvar.cli._results import field_bounds, finish_step
from hyvar.cli._share import Undivided, communicator
from hyvar.cli._solve import Solver
from hyvar.cli._summary import given_settings, headlines, summarise, to_json
from hyvar.cli._tally import Recorder, Tally
from hyvar.io._part import Part
from hyvar.io._writer import check_folder, clear_folder, protect_inputs

# These change neither the analysis nor the files that hold it. Inputs are compared as files, not as text.
_FREE_ON_RESUMING = (
    "threads",
    "no_report",
    "background",
    "observations",
    "ensemble",
    "sites",
    "points",
    "save_covariance",
)


@contextlib.contextmanager
def _threads(count: int | None) -> Iterator[None]:
    if count is None:
        yield
        return
    before = hv.set_threads(count)
    try:
        with threadpool_limits(count, "blas"):
            yield
    finally:
        hv.set_threads(before)


def _check_writable(path: Path) -> None:
    """Find out now, and not after the set-up."""
    folder = next(parent for parent in (path.absolute(), *path.absolute().parents) if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise PermissionError(f"cannot write to {path}: {folder} is not a folder that you may write in")


class _Run:
    """One run, from its checks to its summary. Under MPI the first rank keeps the folder and the journal."""

    def __init__(self, args: argparse.Namespace, ranks: Ranks) -> None:
        self.args, self.ranks = args, ranks
        self.first, self.started = self.ranks.rank == 0, False
        settings = {k: v for k, v in given_settings(args).items() if k not in _FREE_ON_RESUMING}
        self.problem = problem = Problem(args, ranks)
        self.bounds = field_bounds(args, problem.series)
        again = args.overwrite or args.resume
        inputs = [path for paths in problem.inputs.values() for path in paths]
        check_folder(args.out, inputs, replace=again, option="--overwrite or --resume")
        _check_writable(args.out)
        if saved := args.save_covariance:
            protect_inputs([saved], inputs)
            _check_writable(saved.parent)
            if saved.is_dir() or (saved.exists() and not again):
                raise FileExistsError(f"{saved} exists; use --overwrite, or another name")
        self.journal = Journal(args.out, settings, problem.inputs)
        self.resumed = args.resume and self.journal.load()
        self.writer = problem.series._writer(args.out, ["analysis", "increment"] + ["std"] * (not args.no_std))
        self.shown: dict[str, Array] = {}

    def _say(self, *lines: str) -> None:
        if lines and not self.args.quiet:
            say("\n".join(lines))

    def _start(self) -> None:
        """Touch the folder only once a block has been solved, so that a mistake costs no earlier results."""
        self.ranks.gather(None)
        if self.first:
            if not self.resumed:
                clear_folder(self.args.out)
            (self.args.out / "summary.json").unlink(missing_ok=True)
            self.journal.begin()
            if saved := self.args.save_covariance:
                saved.parent.mkdir(parents=True, exist_ok=True)
                hv.save_covariance(self.problem.covariance, saved, overwrite=True)
        self.ranks.gather(None)
        self.started = True

    def _block(self, block: range, wanted: set[int], solver: Solver, recorder: Recorder) -> None:
        problem, observed = self.problem, self.problem.observed
        steps = list(problem.series._steps(block))
        states, values = problem.history.states(steps, len(block)), observed.values(block)
        solved = solver(block, states, observed.for_solver(steps, states, values, problem.transform))
        if not self.started:
            self._start()
        before, after, clipped = np.empty(values.shape), np.empty(values.shape), 0
        for row, step in enumerate(steps):
            found = {"analysis": solved.state[row]} | ({} if solved.std is None else {"std": solved.std[row]})
            own, count = finish_step(problem.series, step, found, self.bounds, problem.transform)
            before[row] = observed.modelled(step, step.state, step.own)
            after[row] = observed.modelled(step, found["analysis"], own["analysis"])
            clipped += count
            if step.index in wanted:
                self.writer.write(step, own)
            if step.index == problem.typical:
                self.shown = {name: np.array(row) for name, row in {"background": step.state, **found}.items()}
        self.journal.add(recorder(block, values, before, after, solved, clipped), save=self.first)

    def analyse(self) -> Tally:
        """Every block that is not yet on disk."""
        problem, args = self.problem, self.args
        self._say(*problem.observed.notes)
        problem.prepare()
        if problem.flags:
            self._say(f"tuned; to repeat this choice, use: {problem.flags}")
        solver, recorder = Solver(problem), Recorder(problem)
        missing = [int(not (self.resumed and self.writer.has(index))) for index in range(len(problem.series))]
        wanted = set(np.flatnonzero(self.ranks.max(missing)).tolist())
        with self.writer, progress(len(problem.series), "analysing", args.quiet) as bar:
            for block in problem.history.blocks(args.window or 1):
                # The block that the report maps is solved again even if it is on disk.
                done = block[0] in self.journal.blocks and wanted.isdisjoint(block) and problem.typical not in block
                if not self.ranks.min(int(done)):
                    self._block(block, wanted, solver, recorder)
                bar.update(len(block))
        self.ranks.gather(None)
        return Tally(self.journal.blocks.values(), recorder)

    def conclude(self, tally: Tally, warnings: list[str]) -> None:
        """summary.json goes last: a folder that has one is complete."""
        out, written = self.args.out, [self.writer.paths[0].name, "summary.json"]
        summary = summarise(self.problem, tally, written[0]) | {"warnings": warnings}
        reported = self.ranks.gather(not self.args.no_report and bool(importlib.util.find_spec("matplotlib")))[0]
        if reported and isinstance(series := self.problem.series, Part):
            self.shown = {name: series._join(row, to=0) for name, row in self.shown.items()}
        if not self.first:
            return
        self.writer.finish()
        if reported:
            from hyvar.cli._page import render

            try:
                page = render(self.problem, tally, summary, self.shown)
            except (ValueError, RuntimeError, ImportError) as error:
                warn(f"the analysis is complete, but report.html could not be drawn: {error}")
            else:
                write_text(out / "report.html", page)
                written.append("report.html")
        write_text(out / "summary.json", to_json(summary))
        self._say(*headlines(summary), f"wrote {', '.join(written)} in {out}")


def _run(args: argparse.Namespace, ranks: Ranks, warnings: list[str]) -> None:
    advice, job = "the same command with --resume completes the run", None
    with ranks.together():
        try:
            job = _Run(copy.copy(args), ranks)
            job.conclude(job.analyse(), warnings)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(advice if job and job.started else "nothing was written") from None
        except OSError as error:
            if job and job.started and not getattr(error, "_all_ranks_know", False):
                raise OSError(f"{error}; once that is put right, {advice}") from error
            raise


def run(args: argparse.Namespace) -> None:
    """The command's handler."""
    if args.modes is not None:
        args.modes = args.modes[0] if len(args.modes) == 1 else tuple(args.modes)
    ranks = Ranks(communicator())
    with _threads(args.threads), one_line_warnings() as warnings:
        try:
            _run(args, ranks, warnings)
        except Undivided as reason:
            warn(f"{reason} cannot be divided among ranks, so the first does all the work")
            if ranks.rank == 0:
                _run(args, SERIAL, warnings)
