"""What a batch leaves beside its results: a table of outcomes, and a page of projections."""

import base64
import math
from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from html import escape
from pathlib import Path

import numpy as np

from napari_sparse_deconv.batch.request import FileOutcome, Request, recipe_in
from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Array, Image
from napari_sparse_deconv.io.atomic import replacing
from napari_sparse_deconv.io.csv_file import write_csv
from napari_sparse_deconv.io.read import read_image
from napari_sparse_deconv.pipeline.survey import blocks

TABLE, PAGE = "sparse-deconv-outcomes.csv", "sparse-deconv-overview.html"
_HEADER = ("file", "scene", "outcome", "result", "group", "optics", "detail", "warnings")
_SIDE = 384  # pixels of a projection, at most
_BLOCK_VOXELS = 2**22
_WHITE = 0.999  # the quantile that is shown at full brightness
_COLOURS = ((0, 1, 0), (1, 0, 1), (0, 0.6, 1), (1, 0.7, 0))
_STYLE = (
    "body{font:15px/1.4 system-ui,sans-serif;max-width:54em;margin:2em auto;padding:0 1em}"
    "figure{display:inline-block;margin:0 .5em 0 0;width:48%}img{width:100%;"
    "image-rendering:pixelated}p{margin:.3em 0}h2{font-size:1.1em;margin-top:2em}"
)


@dataclass(frozen=True)
class _Pair:
    """Projections of the channels that were restored, without their background."""

    before: list[Array]
    after: list[Array]


def write_overview(
    folder: Path, outcomes: Sequence[FileOutcome], request: Request
) -> Generator[Status, None, None]:
    rows = (
        (
            *(str(each.item.source), each.item.scene, each.status),
            "" if each.status == "failed" else str(each.item.output),
            *(each.group, each.optics, each.detail, " | ".join(each.doubts)),
        )
        for each in outcomes
    )
    write_csv(folder / TABLE, _HEADER, rows, overwrite=True)
    pairs = {}
    for number, each in enumerate(outcomes):
        if each.status != "failed":
            with suppress(InputError):  # a file that has gone since costs only its pictures
                pairs[number] = yield from _pair(each, request, number / len(outcomes))
    scale = (
        "The files of a group share one scale." if request.together else "Each has its own scale."
    )
    parts = [
        '<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>Batch overview</title>',
        f"<style>{_STYLE}</style><h1>Batch overview</h1>",
        f"<p>The brightest voxel along z, at the first time point. {scale}</p>",
    ]
    for number, each in enumerate(outcomes):
        group = f", group {each.group}" if each.group else ""
        parts.append(f"<h2>{escape(each.item.label)}: {each.status}{group}</h2>")
        parts.append(f"<p>{escape(each.detail if each.status == 'failed' else each.optics)}</p>")
        parts += (f"<p><b>Warning:</b> {escape(doubt)}</p>" for doubt in each.doubts)
        if number in pairs and pairs[number].after:
            peers = [
                p
                for n, p in pairs.items()
                if n == number or (each.group and outcomes[n].group == each.group)
            ]
            parts.append(_figure("Before", pairs[number].before, [peer.before for peer in peers]))
            parts.append(_figure("After", pairs[number].after, [peer.after for peer in peers]))
    with replacing(folder / PAGE, True) as partial:
        partial.write_text("\n".join([*parts, "</html>\n"]), "utf-8", "backslashreplace")


def _pair(outcome: FileOutcome, request: Request, done: float) -> Generator[Status, None, _Pair]:
    item, pair = outcome.item, _Pair([], [])
    with capture_warnings():
        raw = read_image(item.source, axes=request.axes, scene=item.scene)
        result, recipe = read_image(item.output), recipe_in(item.output)
    raw = raw if request.channel is None else raw.channel(request.channel)
    for channel, entry in enumerate(recipe.channels if recipe else ()):
        if entry.restore:
            pair.before.append(
                (yield from _projection(raw, channel, done)) - (entry.background or 0)
            )
            pair.after.append((yield from _projection(result, channel, done)))
    return pair


def _projection(image: Image, channel: int, done: float) -> Generator[Status, None, Array]:
    step = math.ceil(max(image.volume_shape[1:]) / _SIDE)
    out = np.full([math.ceil(size / step) for size in image.volume_shape[1:]], -np.inf, np.float32)
    for box, block in blocks(image, next(image.volume_indices(channel)), _BLOCK_VOXELS):
        yield Status("Making the overview", done)
        rows = np.fmax.reduceat(np.fmax.reduce(block), range(0, block.shape[2], step), axis=1)
        np.fmax.at(out, np.arange(box[1].start, box[1].stop) // step, rows)
    return np.nan_to_num(out, posinf=0, neginf=0)


def _figure(title: str, channels: list[Array], peers: list[list[Array]]) -> str:
    import imagecodecs

    picture = np.zeros((*channels[0].shape, 3))
    for number, plane in enumerate(channels):
        white = max(np.quantile(peer[number], _WHITE) for peer in peers)
        colour = _COLOURS[number % len(_COLOURS)] if len(channels) > 1 else (1, 1, 1)
        picture += np.multiply.outer((plane / (white if white > 0 else 1)).clip(0, 1), colour)
    png = base64.b64encode(imagecodecs.png_encode((255 * picture.clip(0, 1)).astype(np.uint8)))
    image = f'<img alt="{title}" src="data:image/png;base64,{png.decode()}">'
    return f"<figure>{image}<figcaption>{title}</figcaption></figure>"
