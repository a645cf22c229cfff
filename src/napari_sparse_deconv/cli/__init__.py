"""The command line: one file for each command. Heavy imports wait inside the commands."""

import os
import sys

import typer

from napari_sparse_deconv.cli import calibrate, colocalise, demo, info, localize, microscopes, run
from napari_sparse_deconv.cli.console import show_doubt, show_error, spell_out_symbols
from napari_sparse_deconv.cli.options import with_lists_joined
from napari_sparse_deconv.image.doubts import doubts_to
from napari_sparse_deconv.image.errors import InputError

app = typer.Typer(
    help="Restore fluorescence microscopy images.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo,
    info.info,
    run.run,
    calibrate.calibrate,
    localize.localize,
    colocalise.colocalise,
    microscopes.microscopes,
    microscopes.save_microscope,
):
    app.command()(command)


def main() -> None:
    """Any failure exits 2 with one message and no traceback."""
    spell_out_symbols()
    try:
        with doubts_to(show_doubt):
            app(with_lists_joined(sys.argv[1:]))
    except InputError as error:
        _fail(str(error))
    except MemoryError:
        _fail("There is not enough memory. Crop the image, or close other programs.")
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}." if error.filename else f"{error}.")
    except Exception as error:
        if os.environ.get("SPARSE_DECONV_TRACEBACK"):
            raise
        _fail(
            f"The command failed unexpectedly: {error!r}. Please report this, with the details "
            "that SPARSE_DECONV_TRACEBACK=1 shows."
        )


def _fail(message: str) -> None:
    show_error(message)
    sys.exit(2)
