"""Commands on stored runs: runs, status, query, delete."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from loopsift.cli.options import (
    All,
    Assignments,
    Format,
    FormatOption,
    RunName,
    StoreOption,
    Top,
    load_study,
    print_json,
    print_lines,
    say,
    show,
)
from loopsift.errors import InputError


def runs(store: StoreOption = None, form: FormatOption = Format.table) -> None:
    """List the runs in the store."""
    from loopsift.api import reading
    from loopsift.report.streams import write_rows
    from loopsift.report.text import number, table

    found = reading.runs(store=store)
    header = ["run", "state", "evaluator", "search", "settled", "planned", "best"]
    rows = [
        [
            r.run,
            r.state,
            r.evaluator,
            (r.search or {})["kind"],
            r.counts["total"],
            (r.progress or {})["planned"],
            r.best and r.best.objective,
        ]
        for r in found
    ]
    if form == Format.json:
        print_json([{**result.summary(), "best": result.best and result.best.to_dict()} for result in found])
    elif form == Format.csv:
        write_rows(header, rows, sys.stdout)
    elif rows:
        print_lines(table(header, ([number(cell, 5) for cell in row] for row in rows), (4, 5, 6)))
    else:
        say("There are no runs in this store.")


def status(
    name: RunName,
    store: StoreOption = None,
    form: FormatOption = Format.table,
    top: Top = None,
    everything: All = False,
) -> None:
    """Show a run's progress and its best so far."""
    from loopsift.api import reading

    show(reading.status(name, store=store), form, top, everything)


def query(
    source: Annotated[str, typer.Argument(metavar="RUN|STUDY", help="A run, or a study file for all that is cached.")],
    cv: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Controls this output. May be repeated.")] = None,
    mv: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Uses this input. May be repeated.")] = None,
    pair: Annotated[list[str] | None, typer.Option(metavar="CV:MV", help="Has this loop. May be repeated.")] = None,
    statuses: Annotated[list[str] | None, typer.Option("--status", metavar="S", help="Has this status.")] = None,
    max_loops: Annotated[int | None, typer.Option(min=1, metavar="N", help="Has at most so many loops.")] = None,
    interaction: Annotated[list[str] | None, typer.Option(metavar="I", help="Has this interaction.")] = None,
    assignments: Assignments = None,
    store: StoreOption = None,
    form: FormatOption = Format.table,
    top: Top = None,
    everything: All = False,
) -> None:
    """Filter and print stored scores. It computes nothing."""
    from loopsift.api import reading

    is_study = reading.names_a_study(source, store)
    if assignments and not is_study:
        raise InputError(f"--set goes with a study file, and '{source}' is not one. Remove it.")
    subject = load_study(Path(source), assignments) if is_study else source
    result = reading.query(
        subject,
        cv=cv,
        mv=mv,
        pair=pair,
        status=statuses,
        max_loops=max_loops,
        interaction=interaction,
        store=store,
    )
    show(result, form, top, everything)


def delete(
    name: RunName,
    scores: Annotated[bool, typer.Option("--scores", help="Remove its problem's cached scores too.")] = False,
    store: StoreOption = None,
) -> None:
    """Remove a run. Its scores stay cached."""
    from loopsift.api import reading

    reading.delete(name, scores=scores, store=store)
    say(f"Deleted {name}{' and its scores' if scores else '. Its scores stay cached'}.")
