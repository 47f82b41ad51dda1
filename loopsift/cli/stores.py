"""Commands on the store: info, stop, export, import."""

from pathlib import Path
from typing import Annotated

import typer

from loopsift.cli.options import StoreOption, TextOrJson, TextOrJsonOption, print_json, print_lines, say
from loopsift.errors import InputError, plural

app = typer.Typer(help="Inspect, stop, export or import the store.", no_args_is_help=True, rich_markup_mode=None)
File = Annotated[Path, typer.Argument(metavar="FILE", help="The archive.")]


@app.command()
def info(store: StoreOption = None, form: TextOrJsonOption = TextOrJson.table) -> None:
    """Show what the store holds, and how safely."""
    from loopsift.store.connection import Store
    from loopsift.store.location import Location
    from loopsift.store.summary import summarise

    with Store(Location.of(store)) as opened:
        facts = summarise(opened)
        opened.warn_of_risks()
    if form == TextOrJson.json:
        print_json(facts)
    else:
        print_lines(f"{key.replace('_', ' '):14}{value}" for key, value in facts.items() if value is not None)


@app.command()
def stop(store: StoreOption = None) -> None:
    """Stop the embedded server. The next command starts it again."""
    from loopsift.store.embedded import EmbeddedServer
    from loopsift.store.location import Location

    location = Location.of(store)
    if location.folder is None:
        raise InputError(f"{location} is your own server, and loopsift stops only the embedded one.")
    say("Stopped." if EmbeddedServer(location.folder).stop() else f"No server is running in {location}.")


@app.command()
def export(file: File, store: StoreOption = None) -> None:
    """Write all runs and scores to one file."""
    from loopsift.store.archive import export_store
    from loopsift.store.connection import Store
    from loopsift.store.location import Location

    with Store(Location.of(store)) as opened:
        done = export_store(opened, file)
    say(f"Wrote {plural(done.runs, 'run')} and {plural(done.scores, 'score')} to {file}.")


@app.command("import")
def import_(file: File, store: StoreOption = None) -> None:
    """Add an exported file's runs and scores to the store."""
    from loopsift.store.archive import import_store, require_whole
    from loopsift.store.connection import Store
    from loopsift.store.location import Location

    require_whole(file)
    with Store(Location.of(store), create=True) as opened:
        done = import_store(opened, file)
    say(f"Read {plural(done.runs, 'run')} and {plural(done.scores, 'score')} from {file}.")
    for name in done.skipped_runs:
        say(f"The store already has a run '{name}', which was left as it is.")
