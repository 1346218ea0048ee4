"""The commands and their exit status: 0 all done, 1 something failed or did not converge, 2 bad input."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from caremarket.errors import CaremarketError, InputError

app = typer.Typer(
    help="Demand, quality and competition in health-care markets.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (TOML).")]
Plugins = Annotated[
    list[Path] | None, typer.Option("--plugin", metavar="FILE", help="Load a one-file plugin. May be repeated.")
]
NoPlugins = Annotated[bool, typer.Option("--no-plugins", help="Do not load installed third-party plugins.")]
Debug = Annotated[bool, typer.Option("--debug", help="Show tracebacks.")]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Local processes. By default all cores, where that pays.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run parallel work on this Dask scheduler.")]


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"caremarket {version('caremarket')}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    debug: Debug = False,
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    context.obj = debug


@contextmanager
def _session(
    context: typer.Context, debug: bool, files: list[Path] | None = None, no_plugins: bool = False
) -> Iterator[None]:
    from caremarket.cli import terminal
    from caremarket.registry import NO_THIRD_PARTY, registry

    debug = debug or context.obj
    try:
        if no_plugins:
            os.environ[NO_THIRD_PARTY] = "1"
        for file in files or ():
            registry().add(file)
        with terminal.listening(debug):
            terminal.plugin_problems()
            yield
    except typer.Exit:
        raise
    except KeyboardInterrupt:
        terminal.error("Interrupted. Finished fits are saved, and the same command goes on from them.")
        raise typer.Exit(130) from None
    except Exception as error:
        if debug:
            terminal.show_traceback()
        if isinstance(error, CaremarketError):
            terminal.error(*map(str, error.args))
        elif isinstance(error, OSError):
            terminal.error(f"{error}. Earlier results are intact. Correct that and run again.")
        else:
            terminal.error(f"An unexpected {type(error).__name__}: {error}. Run with --debug for its traceback.")
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None


def _run(study: Path, out: Path, workers: int | None, scheduler: str | None) -> None:
    from caremarket.cli import terminal
    from caremarket.numerics import parallel
    from caremarket.runner.plan import make_plan
    from caremarket.runner.run import run_plan

    plan = make_plan(study)
    if not plan.problems:
        terminal.sample(plan)
    with parallel.workers(workers, scheduler):
        results = run_plan(plan, out, terminal.fitted)
    terminal.outcome(results, out)
    raise typer.Exit(results.status)


@app.command()
def run(
    context: typer.Context,
    study: StudyFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the report, tables and fits.")] = Path(
        "results"
    ),
    workers: Workers = None,
    scheduler: Scheduler = None,
    plugin: Plugins = None,
    no_plugins: NoPlugins = False,
    debug: Debug = False,
) -> None:
    """Fit a study's models, run its scenarios and write the report."""
    with _session(context, debug, plugin, no_plugins):
        _run(study, out, workers, scheduler)


@app.command()
def check(
    context: typer.Context,
    study: StudyFile,
    plugin: Plugins = None,
    no_plugins: NoPlugins = False,
    debug: Debug = False,
) -> None:
    """Show a study's sample and all its problems, without fitting."""
    with _session(context, debug, plugin, no_plugins):
        from caremarket.cli import terminal
        from caremarket.runner.plan import make_plan

        plan = make_plan(study)
        terminal.sample(plan)
        if plan.problems:
            raise InputError(*plan.problems)
        warnings = terminal.variable_warnings(plan)
        verdict = f"No errors, but read the {warnings} warning(s) above." if warnings else "No problems."
        models, scenarios = len(plan.study.models), len(plan.study.scenarios)
        terminal.say(f"{verdict} {models} model(s) and {scenarios} scenario(s) are ready to run.")


@app.command()
def init(
    context: typer.Context,
    files: Annotated[list[Path], typer.Argument(help="Files of patients, facilities, areas and pairs, in any order.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The study file to write.")] = Path("study.toml"),
    plugin: Plugins = None,
    debug: Debug = False,
) -> None:
    """Guess the roles of the files' columns and write a first study file."""
    with _session(context, debug, plugin):
        from caremarket.cli import terminal
        from caremarket.runner.drafting import draft_study

        for line in draft_study(files, out):
            terminal.say(line)
        terminal.say(f"Wrote {out}. Check its guesses, then: caremarket run {out} --out results")


@app.command()
def demo(
    context: typer.Context,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the data, study and results.")] = Path(
        "caremarket-demo"
    ),
    workers: Workers = None,
    debug: Debug = False,
) -> None:
    """Simulate a county, and forecast a closure and a merger there beside their true outcomes."""
    with _session(context, debug):
        from caremarket.cli import terminal
        from caremarket.demo import write_demo

        study = write_demo(out)
        terminal.say(
            f"The demo's data and study file are in {out}. Edit them, then: caremarket run {study} --out {out}"
        )
        _run(study, out, workers, None)


@app.command()
def plugins(
    context: typer.Context,
    name: Annotated[str | None, typer.Argument(help="An estimator or a change whose options to show.")] = None,
    plugin: Plugins = None,
    no_plugins: NoPlugins = False,
    debug: Debug = False,
) -> None:
    """List the estimators and other plugins, or show one's options."""
    with _session(context, debug, plugin, no_plugins):
        from caremarket.cli import listing

        listing.show(name)


def main() -> None:
    app(prog_name="caremarket")
