"""One run: read a block of steps, analyse it, write it or keep it, and go on."""

import copy
import logging
import math
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from hyvar._atomic import atomic, write_text
from hyvar._checks import Array, require_memory
from hyvar._parallel import Ranks, is_shared
from hyvar._warnings import option, warn
from hyvar.io import AT_SITES, Addresses, Writer, check_folder, clear_folder, paths_in, protect_inputs
from hyvar.workflow._addresses import AddressBook, read_list
from hyvar.workflow._division import Span
from hyvar.workflow._journal import Journal
from hyvar.workflow._options import Options
from hyvar.workflow._page import Page
from hyvar.workflow._problem import Problem
from hyvar.workflow._provenance import NEUTRAL, described_inputs, provenance
from hyvar.workflow._result import Assimilation
from hyvar.workflow._saved import save_for
from hyvar.workflow._score import score
from hyvar.workflow._sensors import Listed
from hyvar.workflow._solve import BlockSolver, finish_step
from hyvar.workflow._statistics import Recorder, RunStatistics
from hyvar.workflow._summary import choices, given_settings, headlines, summarise, to_json

LOG = logging.getLogger("hyvar")


def _progress(what: str, steps: int, shown: bool) -> Any:
    """A bar that shows only on a terminal or in a notebook, so that logs stay clean."""
    notebook = hasattr(getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)(), "kernel")
    # Widgets would need a package that few have, and a notebook shows standard error as if it were a fault.
    stream, hidden = (sys.stdout, False) if notebook else (sys.stderr, None)
    return tqdm(total=steps, desc=what, unit="step", leave=False, file=stream, disable=not shown or hidden)


class _Run:
    """One run, from its checks to its summary. Under MPI the first rank keeps the folder and the journal."""

    def __init__(self, options: Options, ranks: Ranks) -> None:
        self.options, self.ranks, self.first, self.started = options, ranks, ranks.rank == 0, False
        settings = {k: v for k, v in given_settings(options).items() if k not in NEUTRAL}
        self.problem = problem = Problem(options, ranks)
        self.addresses = None if options.at is None else self._addresses()
        again, overwrite = options.overwrite or options.resume, option("overwrite", True)
        if options.out:
            check_folder(options.out, problem.files, replace=again, remedy=f"{overwrite} or {option('resume', True)}")
        if saved := options.save_covariance:
            protect_inputs([saved], problem.files)
            if saved.is_dir() or (saved.exists() and not again):
                raise FileExistsError(f"{saved} exists; use {overwrite}, or another name")
        self.journal = Journal(options.out, settings, problem) if options.out else None
        self.resumed = bool(self.journal and options.resume and self.journal.load())
        #: The record of each finished block, by its first step.
        self.blocks = self.journal.blocks if self.journal else {}
        quantities = ["analysis", "increment"] + ["std"] * (not options.no_std)
        self.writer = problem.series.writer(options.out, quantities) if options.out else Writer()
        self.kept = {} if options.out else self._room_for(quantities)
        self.shown: dict[str, Array] = {}
        #: What made the results: the inputs, and after the set-up the settings and the error model too.
        self.record: dict[str, Any] = {"inputs": described_inputs(problem.inputs, options)}

    def _addresses(self) -> Addresses:
        """Read and placed now, so that a mistake in the list does not wait for the end of the run."""
        problem, sites = self.problem, read_list(self.options.at, self.options)
        Listed(sites, self.options, problem.history, problem.observed.field)
        problem.files += [Path(path) for path in paths_in(self.options.at) or ()]
        return sites

    def _room_for(self, quantities: list[str]) -> dict[str, Array]:
        shape = len(quantities), len(self.problem.series), self.problem.series.whole_size * self.first
        require_memory(8.0 * math.prod(shape), "keeping the results", "give out= to stream them to files")
        return dict(zip(quantities, np.empty(shape), strict=True))

    def _say(self, *lines: str) -> None:
        if lines and self.first and not self.options.quiet:
            LOG.info("\n".join(lines))

    def _start(self, wanted: set[int]) -> None:
        """Touch the folder only once a block has been solved, so that a mistake costs no earlier results."""
        self.ranks.gather(None)
        if self.first and self.journal and (out := self.options.out):
            if not self.resumed:
                clear_folder(out)
            (out / "summary.json").unlink(missing_ok=True)
            self.journal.begin()
            if wanted:
                self.writer.begin()
        if self.first and (saved := self.options.save_covariance):
            save_for(self.problem.covariance, saved, self.problem.series, self.problem.transform)
        self.ranks.gather(None)
        self.started = True

    def _block(self, block: range, wanted: set[int], solver: BlockSolver, recorder: Recorder) -> None:
        problem, series, observed = self.problem, self.problem.series, self.problem.observed
        steps = list(series.steps(block))
        states, values = problem.history.states(steps, len(block)), observed.values(block)
        solved = solver(block, states, observed.for_solver(steps, states, values, problem.transform))
        if not self.started:
            self._start(wanted)
        before, after, clipped = np.empty(values.shape), np.empty(values.shape), 0
        for row, step in enumerate(steps):
            found = {"analysis": solved.state[row]} | ({} if solved.std is None else {"std": solved.std[row]})
            own, count = finish_step(series, step, found, problem.bounds, problem.transform)
            before[row] = observed.modelled(step, step.state, step.own)
            after[row] = observed.modelled(step, found["analysis"], own["analysis"])
            clipped += count
            if step.index in wanted:
                self.writer.write(step, own)
            for name, rows in self.kept.items():
                rows[step.index] = series.join(found[name] if name in found else found["analysis"] - step.state, to=0)
            if step.index == problem.typical:
                self.shown = {name: np.array(row) for name, row in {"background": step.state, **found}.items()}
        self.blocks[block[0]] = recorder(block, values, before, after, solved, clipped)
        if self.journal and self.first:
            self.journal.add(self.blocks[block[0]])

    def analyse(self) -> RunStatistics:
        """Every block that is not yet on disk."""
        problem, options, steps = self.problem, self.options, len(self.problem.series)
        self._say(*(said := list(problem.observed.notes)))
        stage = "tuning" if problem.kind in ("auto", "fitted") else "setting up"
        with _progress(stage, steps, self.first and not options.quiet) as bar, self.writer:
            problem.prepare()
            self._say(*problem.observed.notes[len(said) :])
            if problem.flags:
                self._say(f"{'fitted' if problem.fitted else 'tuned'}; to repeat this choice, use: {problem.flags}")
            self.record = self.ranks.gather(self.record | choices(problem))[0]
            self.writer.provenance = provenance(self.record)
            solver, recorder = BlockSolver(problem), Recorder(problem)
            missing = [int(not (self.resumed and self.writer.has(index))) for index in range(steps)]
            wanted = set(np.flatnonzero(self.ranks.max(missing)).tolist())
            bar.set_description_str("analysing", refresh=False)
            bar.reset()
            for block in problem.history.blocks(options.window or 1):
                # The block that the report maps is solved again even if it is on disk.
                done = block[0] in self.blocks and wanted.isdisjoint(block) and problem.typical not in block
                if not problem.series.everywhere(done):
                    self._block(block, wanted, solver, recorder)
                bar.update(len(block))
            self.record["distance_from_exact"] = solver.distance
            if problem.fitted:
                problem.fitted.release()
            self.writer.flush()
            self.ranks.gather(None)
            if self.first:
                self.writer.finish()
        return RunStatistics(self.blocks.values(), recorder)

    def conclude(self, statistics: RunStatistics, warnings: list[str]) -> Assimilation | None:
        """summary.json goes last: a folder that has one is complete."""
        out, series = self.options.out, self.problem.series
        written = [path.name for path in self.writer.paths[:1]] + ["summary.json"]
        scored = score(self.problem, statistics)
        summary = summarise(self.problem, statistics, scored, written[0] if out else None, self.record)
        summary["warnings"] = warnings
        book = AddressBook(self.problem, self.problem.history.totals())
        reported = self.ranks.gather(out and not self.options.no_report and bool(find_spec("matplotlib")))[0]
        # No one rank has seen the whole of a mesh that is read in pieces, so the report has no maps of it.
        mapped = not series.divided or (reported and isinstance(series, Span))
        shown = {name: series.join(row, to=0) for name, row in self.shown.items() if mapped}
        if not self.first:
            return None
        page, model = Page.of(self.problem, statistics, scored, summary, shown), series.whole
        if not out:
            return Assimilation(model, page, self.kept, (), book)
        if self.addresses is not None:
            whole = model.with_all_pieces()
            with atomic(out / AT_SITES) as path, path.open("w", encoding="utf-8", newline="") as file:
                file.writelines(book.text(whole, partial(whole.results, self.writer.paths), self.addresses))
            written.append(AT_SITES)
        if reported:
            try:
                text = page.render(model)
            except (ValueError, RuntimeError, ImportError) as error:
                warn(f"the analysis is complete, but report.html could not be drawn: {error}")
            else:
                write_text(out / "report.html", text)
                written.append("report.html")
        write_text(out / "summary.json", to_json(summary))
        self._say(*headlines(summary), f"wrote {', '.join(written)} in {out}")
        return Assimilation(model, page, {}, self.writer.paths, book)


def complete(options: Options, ranks: Ranks, warnings: list[str]) -> Assimilation | None:
    """Run, and say after an interruption what is left to do."""
    advice, run = f"running it again with {option('resume', True)} completes the run", None
    with ranks.together():
        try:
            run = _Run(copy.copy(options), ranks)
            return run.conclude(run.analyse(), warnings)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(advice if run and run.started and options.out else "nothing was written") from None
        except OSError as error:
            if run and run.started and options.out and not is_shared(error):
                raise OSError(f"{error}; once that is put right, {advice}") from error
            raise
