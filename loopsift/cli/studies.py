"""Commands on a study: example, check, evaluate."""

import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from loopsift.cli.options import (
    All,
    Assignments,
    Format,
    FormatOption,
    StudyPath,
    TextOrJson,
    TextOrJsonOption,
    Top,
    load_study,
    print_json,
    print_lines,
    say,
    show,
)


def example(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The example to copy.")] = None,
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to put it.")] = Path(),
) -> None:
    """List the examples, or copy one."""
    from loopsift.study.examples import copy_example, examples

    if name is None:
        width = max(map(len, examples()))
        print_lines(f"{name:{width}}  {summary}" for name, summary in examples().items())
        return
    paths = copy_example(name, folder)
    print_lines(map(str, paths))
    say(f"Next: loopsift run {shlex.quote(str(paths[0]))}")


def check(study: StudyPath, assignments: Assignments = None, form: TextOrJsonOption = TextOrJson.table) -> None:
    """Validate a study; show its optimum, gains and space."""
    from loopsift.api import inspecting
    from loopsift.report.details import check_lines

    facts = inspecting.check(load_study(study, assignments))
    if form == TextOrJson.json:
        print_json(facts)
    else:
        print_lines(check_lines(facts))


def evaluate(
    study: StudyPath,
    loops: Annotated[
        list[str], typer.Argument(metavar="CV:MV...", help="The loops; plain names if nothing is paired.")
    ],
    interaction: Annotated[
        str | None, typer.Option(metavar="I", help="decentralized (the default), sparse or full.")
    ] = None,
    keep: Annotated[
        list[str] | None,
        typer.Option(metavar="CV:MV", help="An off-diagonal entry of a sparse controller. May be repeated."),
    ] = None,
    assignments: Assignments = None,
    store: Annotated[str | None, typer.Option(metavar="DIR|URL", help="Add the score to this store.")] = None,
    form: FormatOption = Format.table,
    top: Top = None,
    everything: All = False,
) -> None:
    """Score one structure, with all the detail."""
    from loopsift.api.inspecting import evaluation
    from loopsift.report.details import evaluation_lines
    from loopsift.store.location import STORE_VARIABLE

    store = store or os.environ.get(STORE_VARIABLE) or None
    result = evaluation(load_study(study, assignments), loops, interaction, keep, store)
    if form == Format.table:
        print_lines(evaluation_lines(result))
    else:
        show(result, form, top, everything)
