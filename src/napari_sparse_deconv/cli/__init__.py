"""The command line: one file for each command. Heavy imports wait inside the commands."""

import sys

import typer

from napari_sparse_deconv.cli import demo, info, run
from napari_sparse_deconv.cli.console import show_doubt, show_error
from napari_sparse_deconv.image.errors import InputError, doubts_to

app = typer.Typer(
    help="Restore fluorescence microscopy images.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (demo.demo, info.info, run.run):
    app.command()(command)


def main() -> None:
    """Bad input exits 2 with one message and no traceback."""
    try:
        with doubts_to(show_doubt):
            app()
    except InputError as error:
        show_error(str(error))
        sys.exit(2)
