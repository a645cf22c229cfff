"""Write the generated half of reference.md from the settings classes and the command line.

python docs/reference.py
"""

import inspect
from pathlib import Path

import typer

import napari_sparse_deconv as nsd
from napari_sparse_deconv.cli import app
from napari_sparse_deconv.estimators.table import METHODS
from napari_sparse_deconv.image.settings import settings_of
from napari_sparse_deconv.posterior.table import MODELS
from napari_sparse_deconv.psf.table import PSF_MODELS

PAGE = Path(__file__).with_suffix(".md")
MARK = "<!-- docs/reference.py writes what follows. -->\n"
TABLES = {"PSF models": PSF_MODELS, "Methods": METHODS, "Posterior models": MODELS}


def table(heads, rows):
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join("| " + " | ".join(c.replace("|", "\\|") for c in row) + " |" for row in lines)


def first_paragraph(text):
    return " ".join(text.split("\n\n")[0].split())


def setting_row(setting):
    kind = ", ".join(f"`{choice}`" for choice in setting.choices) or setting.kind.__name__
    default = "required" if setting.required else f"`{setting.default!r}`"
    return [f"`{setting.name}`", kind, default, f"{setting.title}. {setting.description}"]


def class_sections(classes):
    for name, settings in classes.items():
        if settings.__name__ in nsd.__all__:
            yield f"### `{settings.__name__}`, or `{name}`"
            yield first_paragraph(inspect.getdoc(settings))
            if rows := [setting_row(setting) for setting in settings_of(settings)]:
                yield table(["Setting", "Values", "Default", "Meaning"], rows)


def command_sections():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"### `sparse-deconv {name}`"
        yield first_paragraph(command.help)
        rows = [
            [", ".join(f"`{flag}`" for flag in option.opts), option.help or ""]
            for option in command.params
        ]
        if rows:
            yield table(["Argument", "Meaning"], rows)


def page():
    sections = []
    for heading, classes in TABLES.items():
        sections += [f"## {heading}", *class_sections(classes)]
    sections += ["## Commands", *command_sections()]
    written = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    return written + MARK + "\n" + "\n\n".join(sections) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
