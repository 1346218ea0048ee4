"""What a run shows on the terminal. Results go to standard output; progress, warnings and errors to standard error."""

from __future__ import annotations

import logging
import math
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskID, TextColumn, TimeElapsedColumn
from rich.text import Text

from caremarket.registry import registry

if TYPE_CHECKING:
    from caremarket.runner.plan import Plan
    from caremarket.study.results import Results

out = Console(highlight=False, markup=False, emoji=False)
err = Console(stderr=True, highlight=False, markup=False, emoji=False)
_QUIET_SECONDS = 15
_PLAIN = str.maketrans({"−": "-", "“": '"', "”": '"', "×": "x", "→": "->"})


def say(text: str, style: str = "", console: Console = out) -> None:
    text = text if console.encoding.startswith("utf") else text.translate(_PLAIN)
    printable = text.encode(console.encoding, "replace").decode(console.encoding)
    console.print(Text(printable, style), soft_wrap=True)


def warn(text: str) -> None:
    say(f"Warning: {text}", "yellow", err)


def error(*messages: str) -> None:
    for message in messages:
        say(f"Error: {message}", "red", err)


def show_traceback() -> None:
    traceback.print_exc()


def plugin_problems() -> None:
    registry().entries("estimators")
    for problem in registry().problems:
        warn(problem)


@contextmanager
def listening(debug: bool) -> Iterator[None]:
    """Show progress as bars on a terminal, and as a line now and then in a log."""
    from caremarket.progress import listener

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    bars = Progress(*columns, console=err, transient=True, disable=not err.is_terminal)
    spoke, running = [time.monotonic()], list[TaskID]()

    @contextmanager
    def listen(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
        task, done = bars.add_task(description, total=total), [0.0]

        def advance(amount: float) -> None:
            bars.advance(task, amount)
            done[0] += amount
            if not err.is_terminal and time.monotonic() - spoke[0] > _QUIET_SECONDS:
                spoke[0] = time.monotonic()
                say(f"... {description}: " + (f"{done[0] / total:.0%}" if total else f"step {done[0]:.0f}"), "dim", err)

        if not running and err.is_terminal:
            bars.start()
        running.append(task)
        try:
            yield advance
        finally:
            bars.remove_task(running.pop())
            if not running and err.is_terminal:
                bars.stop()

    log, handler, token = logging.getLogger("caremarket"), logging.StreamHandler(), listener.set(listen)
    log.addHandler(handler)
    log.setLevel(logging.DEBUG if debug else logging.WARNING)
    try:
        with warnings.catch_warnings():
            if not debug:
                warnings.simplefilter("ignore")  # the libraries' own; every fit reports its problems in words
            yield
    finally:
        listener.reset(token)
        log.removeHandler(handler)


def sample(plan: Plan) -> None:
    from caremarket.market.accessors import data_warnings
    from caremarket.study.masking import Mask
    from caremarket.study.results import sample_table

    if plan.market is None:
        return
    mask, table = Mask(plan.market, plan.study.settings.suppress_below), sample_table(plan.market)
    for segment, part in plan.market.segments.items():
        rows = table[table["segment"] == segment]
        periods = f", {len(part.periods)} periods" if len(part.periods) > 1 else ""
        facilities = len(set(part.facility_ids[part.is_open]))
        say(
            f"{'Segment ' + segment if segment else 'Sample'}: {part.volumes.sum():,.0f} admissions, "
            f"{facilities:,} facilities{periods}",
            "bold",
        )
        for group, count, examples in rows[["group", "observed_patients", "examples"]].to_numpy()[1:]:
            say(f"  {mask.count(count)} {group}" + (f" ({examples})" if examples else ""))
    warnings = data_warnings(plan.market)
    for note in plan.market.notes:
        if note in warnings:
            warn(note)
        else:
            say(f"  Note: {note}")


def variable_warnings(plan: Plan) -> int:
    """Warn of suspect values in the variables that the models read. Returns the number of all warnings on the data."""
    from caremarket.market.accessors import data_warnings

    if plan.market is None:
        return 0
    parts = plan.market.segments.values()
    models = [plan.study.models[name] for name in plan.profiles]
    texts = dict.fromkeys(text for part in parts for model in models for text in model._variable_warnings(part))
    for text in texts:
        warn(text)
    return len(texts) + len(data_warnings(plan.market))


def fitted(results: Results, name: str) -> None:
    fit = results.fits[name]
    state = "converged" if fit.converged else "NOT CONVERGED"
    if name in results.reused:
        state += ", saved fit reused"
    say(f"Model {name} ({fit.profile and fit.profile.estimator}): {state}", "bold")
    table = fit.tidy()
    if len(fit.segments) < 3:
        for row in table.head(12).itertuples():
            label = f"{row.segment + ' ' if row.segment else ''}{row.block} {row.term}"
            error = "" if math.isnan(row.std_error) else f"  ({row.std_error:.2g})"
            say(f"  {label:<44} {row.estimate:>11.4g}{error}")
    for text in fit.messages():
        warn(f"{name}: {results.mask.text(text)}")


def outcome(results: Results, folder: Path) -> None:
    from caremarket.report.brief import briefs
    from caremarket.report.findings import methods
    from caremarket.report.view import views

    for name in results.effects:
        for (kind, text), models in results.grouped_messages(name).items():
            if kind == "warning":
                warn(f"{name} under {', '.join(models)}: {results.mask.text(text)}")
            elif kind == "unanswered":
                say(f"Note: {name} under {', '.join(models)}: {results.mask.text(text)}", "dim")
    for brief in briefs(results):
        say(f"\nScenario {brief.scenario}. {brief.question}", "bold")
        for sentence in brief.answer:
            say(f"  {results.mask.text(sentence) if brief.answers is None else sentence}")
        for sentence in brief.trust[:1]:
            say(f"  {sentence}", "dim")
    if not results.effects:
        for view in list(views(results))[:3]:
            for sentence in methods(view):
                say(view.titled(sentence))
    error(*map(results.mask.text, results.problems))
    say(f"Report: {folder / 'report.html'}")
