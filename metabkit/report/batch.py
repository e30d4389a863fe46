"""``metabkit batch``: many studies or settings, each run failing or finishing alone."""

import dataclasses
import itertools
import json
import os
import re
import threading
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from metabkit.core import parallel
from metabkit.core.analysis import ANALYSES, unrelated_sections
from metabkit.core.errors import InputError
from metabkit.core.options import merge
from metabkit.core.wording import count
from metabkit.report import folders, index, job, pages, runner
from metabkit.report.job import Failure
from metabkit.report.overrides import format_value, nest
from metabkit.report.plan import Plan, RunRequest
from metabkit.report.pool import Pool
from metabkit.report.terminal import Terminal
from metabkit.results import FORMAT_VERSION

REGISTER = "batch.json"

_SHRINKAGE = ("icarh.tau", "icarh.shrunk_share")
_reading = threading.Lock()


@dataclass(frozen=True)
class Task:
    """One study at one point of the grid. Its folder is ``request.out``."""

    request: RunRequest
    point: Mapping[str, Any]
    force: bool
    # By analysis that the grid does not touch, the folder of the run that it is copied from.
    lenders: Mapping[str, Path] = field(default_factory=dict)
    # On a second turn, the analyses that the first one ran, and those that it found finished.
    settled: Mapping[str, Failure | None] | None = None
    unchanged: Sequence[str] = ()

    @property
    def name(self) -> str:
        """The name of the run's folder."""
        return self.request.out.name


@dataclass(frozen=True)
class TaskOutcome:
    """How a task ended. It has no entries if it failed before any notebook started."""

    failures: Sequence[Failure] = ()
    entries: Sequence[index.Entry] = ()
    title: str = ""
    simulated: bool = False

    @property
    def status(self) -> str:
        """``failed``, ``unchanged`` or ``finished``."""
        if self.failures:
            return "failed"
        return "unchanged" if all(e.status == "unchanged" for e in self.entries) else "finished"


def run(
    studies: Sequence[Path],
    common: RunRequest,
    grid: Sequence[Mapping[str, Any]],
    pool: Pool,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
) -> list[Failure]:
    """Run each study at each point of the grid, with the options of `common`."""
    out = common.out.absolute()
    terminal = Terminal()
    index.refuse_foreign(out)
    tasks, register = _tasks(studies, common, grid, force)

    def spread(some: Sequence[Task]) -> Generator[tuple[int, Any], None, None]:
        if scheduler:
            from metabkit.report import cluster

            return cluster.on_cluster(run_task, some, cluster.connect(scheduler), jobs, terminal)
        cores = parallel.cores()
        slots = min(jobs or cores, len(some))
        work = [partial(run_task, task, pool, max(1, cores // slots), terminal) for task in some]
        return runner.in_threads(work, slots)

    results = _in_two_turns(spread(tasks), spread)
    outcomes: dict[int, TaskOutcome] = {}
    index.make_folder(out)
    folders.write_text(out / REGISTER, json.dumps(register, indent=1, ensure_ascii=False))
    _write_index(out, tasks, outcomes, "waiting")
    try:
        with closing(results):
            for position, result in results:
                outcome = TaskOutcome([result]) if isinstance(result, Failure) else result
                outcomes[position] = outcome
                told = outcome.entries and not scheduler
                why = f". {outcome.failures[0].message}" if outcome.failures and not told else ""
                done = f"[{len(outcomes)}/{len(tasks)}]"
                terminal.say(f"{done} {tasks[position].name}: {outcome.status}{why}")
                # The page grows with the batch, so a long one rewrites it a hundred times at most.
                if len(outcomes) % (1 + len(tasks) // 100) == 0:
                    _write_index(out, tasks, outcomes, "waiting")
    finally:
        _write_index(out, tasks, outcomes, "interrupted")
    terminal.say(_tally([outcome.status for outcome in outcomes.values()]))
    return [failure for outcome in outcomes.values() for failure in outcome.failures]


def _in_two_turns(
    first: Generator[tuple[int, Any], None, None],
    spread: Callable[[Sequence[Task]], Generator[tuple[int, Any], None, None]],
) -> Generator[tuple[int, TaskOutcome | Failure], None, None]:
    """The outcomes of the `first` turn, then of the tasks that had to wait for another's result."""
    waiting: dict[int, Task] = {}
    with closing(first):
        for position, result in first:
            if isinstance(result, Task):
                waiting[position] = result
            else:
                yield position, result
    if positions := list(waiting):
        with closing(spread(list(waiting.values()))) as second:
            yield from ((positions[n], result) for n, result in second)


def run_task(
    task: Task, pool: Pool, threads: int, terminal: Terminal, stopped: runner.Stopped
) -> TaskOutcome | Task:
    """Do what is left of one run. This is what a thread or a Dask worker is given.

    If a result to be copied is not there yet, the rest is done and a second task is returned.
    """
    first = task.settled is None
    try:
        with _reading, _limited(threads):
            if stopped():
                raise CancelledError
            index.refuse_foreign(task.request.out)
            plan = Plan.make(task.request)
            unchanged = task.unchanged
            if first and not task.force:
                unchanged = [name for name in plan.templates if plan.is_done(name)]
            outcomes = dict.fromkeys(unchanged) | dict(task.settled or {})
            left = [name for name in plan.templates if name not in outcomes]
            for analysis in left:
                plan.project.check(analysis)
        index.make_folder(plan.out)
        for analysis in unchanged:
            folders.forget_failure(plan.folder(analysis))
        if left:
            index.write_run(plan, {}, running=True)
        try:
            for analysis in sorted(left, key=task.lenders.__contains__):
                name = f"{task.name}/{analysis}"
                lender = task.lenders.get(analysis)
                # Under --force, what the lender holds during the first turn may be its old result.
                usable = lender and not (first and task.force)
                if lender and usable and job.reuse_result(plan, analysis, lender / analysis):
                    terminal.say(f"{name}: copied from {lender.name}")
                    outcomes[analysis] = None
                elif not (lender and first):
                    attempt = partial(
                        runner.run_with_progress, plan, analysis, name, pool, threads, terminal
                    )
                    failure = attempt(stopped)
                    if failure and failure.kind == "KernelDied":  # as when a node is taken away
                        failure = attempt(stopped)
                    outcomes[analysis] = failure
        finally:
            waits = len(outcomes) < len(plan.templates)
            listed = index.write_run(plan, outcomes, running=waits and not stopped())
    except CancelledError:
        raise
    except Exception as error:  # whatever went wrong, the other runs go on
        return TaskOutcome([Failure.of(error)])
    if waits:
        return dataclasses.replace(task, settled=outcomes, unchanged=unchanged)
    entries = [
        dataclasses.replace(entry, status="unchanged") if entry.analysis in unchanged else entry
        for entry in listed
        if entry.analysis in plan.templates
    ]
    failures = [failure for failure in outcomes.values() if failure]
    return TaskOutcome(failures, entries, plan.project.raw.title, plan.project.raw.simulated)


@contextmanager
def _limited(threads: int) -> Iterator[None]:
    """Hold the checks, which run outside the kernels, to the task's share of the cores."""
    before = os.environ.get("METABKIT_THREADS")
    os.environ["METABKIT_THREADS"] = str(threads)
    try:
        with threadpool_limits(1, user_api="blas"):
            yield
    finally:
        if before is None:
            del os.environ["METABKIT_THREADS"]
        else:
            os.environ["METABKIT_THREADS"] = before


def _tasks(
    studies: Sequence[Path], common: RunRequest, grid: Sequence[Mapping[str, Any]], force: bool
) -> tuple[list[Task], dict[str, Any]]:
    """The tasks, and the register that gives each the same folder in every later batch."""
    out = common.out.resolve()
    known = folders.read_json(out / REGISTER)
    if (out / REGISTER).exists() and not isinstance(known.get("runs"), dict):
        raise InputError(f"{out / REGISTER} is no record of a batch. Move it, or change --out.")
    runs: dict[str, Any] = known.get("runs", {})
    names = {json.dumps(source, sort_keys=True): name for name, source in runs.items()}
    taken = {name.casefold() for name in [*runs, *(path.name for path in out.glob("*"))]}
    stems = Counter(path.stem.casefold() for path in studies)
    tasks = []
    firsts: dict[tuple[Path, str, str], Path] = {}
    for path, point in itertools.product(studies, grid):
        source = {"study": job.relative(path, out), "grid": point}
        name = names.get(json.dumps(source, sort_keys=True), "")
        if not name or name != _plain(name):
            shared = stems[path.stem.casefold()] > 1
            parts = [f"{path.parent.name}-{path.stem}" if shared else path.stem]
            parts += [f"{key}={_plain(format_value(value))}" for key, value in point.items()]
            base = _plain(_plain("_".join(parts))[:80])
            spare = itertools.chain([base], (f"{base}-{n}" for n in itertools.count(2)))
            name = next(name for name in spare if name.casefold() not in taken)
            taken.add(name.casefold())
            runs[name] = source
        overrides = merge(common.overrides, nest(point))
        request = dataclasses.replace(common, study_file=path, out=out / name, overrides=overrides)
        lenders = {}
        for analysis in ANALYSES:
            touched = [
                v
                for key, v in point.items()
                if key.split(".")[0] not in unrelated_sections(analysis)
            ]
            if (
                first := firsts.setdefault((path, analysis, repr(touched)), out / name)
            ).name != name:
                lenders[analysis] = first
        tasks.append(Task(request, point, force, lenders))
    return tasks, {"format_version": FORMAT_VERSION, "runs": runs}


def _plain(text: str) -> str:
    """Text as a folder name that every system takes."""
    return re.sub(r"[^\w.=+-]+", "+", text).strip("+.") or "_"


def _tally(statuses: Sequence[str]) -> str:
    parts = [f"{statuses.count(status)} {status}" for status in sorted(set(statuses))]
    return f"{count(len(statuses), 'run')}: {', '.join(parts)}."


def _compared(rows: Sequence[Mapping[str, Any]], analysis: str) -> dict[str, Any]:
    """One analysis's claims, what only some runs of a study found, and the runs favoured."""
    records = {r["name"]: r["entries"][analysis].current for r in rows if analysis in r["entries"]}
    found = {name: record["found"] for name, record in records.items() if "found" in record}
    labels = list(dict.fromkeys(label for claims in found.values() for label in claims))
    finders: dict[tuple[str, str, str], list[str]] = {}
    tested: Counter[tuple[str, str]] = Counter()
    rivals: dict[str, dict[str, Any]] = {}
    for row in rows:
        for label, names in found.get(row["name"], {}).items():
            tested[row["study"], label] += 1
            for name in names:
                finders.setdefault((row["study"], label, name), []).append(row["name"])
        # Criteria can be compared only between fits that differ in their prior alone.
        if criteria := records.get(row["name"], {}).get("criteria"):
            rest = {key: value for key, value in row["point"].items() if key not in _SHRINKAGE}
            rivals.setdefault(repr((row["study"], rest)), {})[row["name"]] = criteria
    disputed = [
        (name, label, runs)
        for (study, label, name), runs in finders.items()
        if len(runs) < tested[study, label]
    ]
    return {
        "labels": labels,
        "repeated": max(tested.values(), default=0) > 1,
        "disputed": disputed,
        "rivals": [runs for runs in rivals.values() if len(runs) > 1],
    }


def _write_index(
    out: Path, tasks: Sequence[Task], outcomes: Mapping[int, TaskOutcome], otherwise: str
) -> None:
    rows: list[dict[str, Any]] = []
    for position, task in enumerate(tasks):
        outcome = outcomes.get(position, TaskOutcome())
        refused = outcome.failures and not outcome.entries
        rows.append(
            {
                "name": task.name,
                "title": outcome.title or task.request.study_file.name,
                "study": str(task.request.study_file),
                "simulated": outcome.simulated,
                "point": {key: format_value(value) for key, value in task.point.items()},
                "status": outcome.status if position in outcomes else otherwise,
                "problem": index.without_folders(outcome.failures[0].message) if refused else "",
                "entries": {entry.analysis: entry for entry in outcome.entries},
            }
        )
    tally = _tally([row["status"] for row in rows])
    compared = {name: _compared(rows, name) for name in ANALYSES}
    html = pages.render_page("batch.html", title="Batch", rows=rows, tally=tally, compared=compared)
    folders.write_text(out / index.INDEX, html)
