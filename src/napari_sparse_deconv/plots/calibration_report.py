"""One page, needing no other file, with a calibration's figures and plots."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from napari_sparse_deconv.calibration.channel_fit import ChannelFit
from napari_sparse_deconv.calibration.quality.table import readable_table
from napari_sparse_deconv.calibration.summary import figures_of
from napari_sparse_deconv.image.version import __version__
from napari_sparse_deconv.io.atomic import replacing
from napari_sparse_deconv.plots.alignment import shift_plot
from napari_sparse_deconv.plots.calibration import plots_of
from napari_sparse_deconv.plots.style import Theme, apply_theme

_STYLE = (
    "body{font:15px/1.5 system-ui,sans-serif;max-width:52em;margin:2em auto;padding:0 1em}"
    "img{max-width:100%}table{border-collapse:collapse}"
    "td,th{padding:.15em 1.2em .15em 0;text-align:left;vertical-align:top}"
)


def write_report(
    path: Path,
    fits: Sequence[ChannelFit],
    names: Sequence[str],
    doubts: Sequence[str] = (),
    *,
    overwrite: bool = False,
) -> None:
    """Write the page for one calibration per channel, made from the stacks called `names`."""
    title = escape(f"PSF calibration: {', '.join(names)}")
    parts = [
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{title}</title>',
        f"<style>{_STYLE}</style><h1>{title}</h1>",
        *(f"<p><b>Warning:</b> {escape(doubt)}</p>" for doubt in doubts),
    ]
    if shifts := {f"Channel {fit.channel}": fit.shift for fit in fits if fit.shift}:
        parts.append(_picture(f"Shift from channel {fits[0].channel}", shift_plot(shifts, 6.5)))
    for fit in fits:
        parts += [f"<h2>Channel {fit.channel}</h2>"] * (len(fits) > 1 or fit.channel > 0)
        parts.append(_table(figures_of(fit).items()))
        parts += (_picture(name, figure) for name, figure in plots_of(fit, 6.5).items())
        parts += ["<h3>Beads</h3>", _table(readable_table(fit))]
    parts.append(f"<p><small>napari-sparse-deconv {__version__}</small></p></html>\n")
    with replacing(path, overwrite) as partial:
        partial.write_text("\n".join(parts), encoding="utf-8", errors="backslashreplace")


def _table(rows: Iterable[Sequence[str]]) -> str:
    cells = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows)
    return "<table>" + "\n".join(f"<tr>{row}</tr>" for row in cells) + "</table>"


def _picture(title: str, figure: Figure) -> str:
    apply_theme(figure, Theme()).savefig(png := io.BytesIO(), format="png", dpi=150)
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return f'<h3>{title}</h3><img alt="{title}" src="{source}">'
