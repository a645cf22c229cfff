"""TIFF and its dialects: finding the images in a file, and refusing a damaged one."""

import math
import struct
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.image import AXES
from napari_sparse_deconv.io.formats.ome_xml import claimed_planes, described, note_in
from napari_sparse_deconv.io.formats.tiff.dialects import dialect_facts
from napari_sparse_deconv.io.formats.tiff.pages import pages_of
from napari_sparse_deconv.io.limits import MOST_METADATA_BYTES, MOST_PLANES, check_limit
from napari_sparse_deconv.io.scene import Choose, Scene

TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8", ".lsm", ".stk")
TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PLAIN_KINDS = ("generic", "uniform", "shaped")
_DESCRIPTION = 270
_BYTES_OF_TAG_TYPE = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 16: 8, 17: 8}


def read_tiff(path: Path, choose: Choose) -> Scene:
    import tifffile

    is_chain_whole = _walk_pages(path)
    with ExitStack() as stack:
        tiff = stack.enter_context(tifffile.TiffFile(path))
        ome = _ome_root(tiff)
        if ome is not None and not tiff.is_mmstack and (companion := _companion(path, ome)):
            tiff = stack.enter_context(_open_set(path, companion))
            ome = _ome_root(tiff)
        imagej = tiff.imagej_metadata or {}
        planes = math.prod(imagej.get(key, 1) for key in ("channels", "slices", "frames"))
        check_limit(max(planes, claimed_planes(ome)), MOST_PLANES, "planes")
        found = [series for series in tiff.series if not series.keyframe.is_reduced]
        found = found or list(tiff.series)
        kind = found[0].kind if found else "generic"
        if kind in _PLAIN_KINDS:
            _check_plain(tiff, is_chain_whole, max(planes, imagej.get("images", 1)))

        note = {} if ome is None else note_in(ome)
        is_alike = len({(series.shape, series.dtype) for series in found}) == 1
        are_planes = kind in _PLAIN_KINDS and found[0].axes in ("YX", "YXS")
        if len(found) > 1 and is_alike and "P" in str(note.get("axes")):
            outer, chosen = "P", found
        elif len(found) > 1 and is_alike and are_planes:
            outer, chosen = "Q", found  # a stack that was saved one plane at a time
        else:
            names = [series.name or f"Series {n}" for n, series in enumerate(found)]
            outer, chosen = "", [found[choose(names)]]

        sizes = [*zip(outer, [len(chosen)], strict=False), *_sizes(chosen[0])]
        axes, shape = "".join(axis for axis, _ in sizes), tuple(size for _, size in sizes)
        channels = math.prod(size for axis, size in sizes if axis in "CS")
        facts = dialect_facts(tiff, chosen[0].keyframe, channels)
        if ome is not None and kind in ("ome", "mmstack"):
            stated = described(ome, found.index(chosen[0]), chosen[0].name)
            facts = stated | {"note": note} if kind == "ome" else _merged(stated, facts)
        if len(facts.get("stage_positions", ())) != dict(sizes).get("P", 1):
            facts.pop("stage_positions", None)  # the first position's would pass for all
        pages = pages_of(chosen, shape)
        return Scene(
            axes, shape, pages.dtype, pages.read, pages.piece, files=_files(found), **facts
        )


def _companion(path: Path, ome: ElementTree.Element) -> Path | None:
    """The one file that describes a set, if this file only points to it."""
    pointer = ome.find("{*}BinaryOnly[@MetadataFile]")
    if pointer is None:
        return None
    companion = path.parent / Path(pointer.attrib["MetadataFile"]).name
    return companion if companion.is_file() else None


def _open_set(member: Path, companion: Path) -> Any:
    import tifffile

    # Given a sister TIFF's XML, tifffile would read that sister's planes from `member`.
    if companion.suffix.lower() in TIFF_SUFFIXES:
        _walk_pages(companion)
        return tifffile.TiffFile(companion)
    check_limit(companion.stat().st_size, MOST_METADATA_BYTES, "bytes of metadata")
    return tifffile.TiffFile(member, omexml=companion.read_text("utf-8-sig", errors="replace"))


def _files(found: Sequence[Any]) -> frozenset[Path]:
    pages = (page for each in found for page in (each if each.is_multifile else [each.keyframe]))
    return frozenset(map(Path, {page.parent.filehandle.path for page in pages if page is not None}))


def _merged(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    """Micro-Manager describes itself twice, and each account has gaps."""
    merged = first | {name: value for name, value in second.items() if value}
    return merged | {"spacing": first["spacing"] | second.get("spacing", {})}


def _sizes(series: Any) -> Sequence[tuple[str, int]]:
    """The axes in our letters, each with its length."""
    axes = series.axes.upper()
    if series.kind in _PLAIN_KINDS and series.keyframe.software.startswith("tifffile"):
        # Unless told otherwise, tifffile has stored three or four planes as colours.
        is_named = '"axes"' in series.keyframe.description
        axes = axes if is_named else axes.replace("SYX", "QYX")
    for ours, theirs in (("P", "RM"), ("C", "E")):  # regions and mosaic tiles; emission bands
        for letter in theirs:
            axes = axes if ours in axes else axes.replace(letter, ours)
    sizes = list(zip(axes, series.shape, strict=True))
    return [(axis, size) for axis, size in sizes if axis in AXES or size > 1 or len(sizes) <= 3]


def _ome_root(tiff: Any) -> ElementTree.Element | None:
    try:
        return ElementTree.fromstring(tiff.ome_metadata) if tiff.ome_metadata else None
    except ElementTree.ParseError:
        return None


def _check_plain(tiff: Any, is_chain_whole: bool, claimed: int) -> None:
    """tifffile falls back on the pages that it finds when a description does not fit them."""
    if not is_chain_whole or not tiff.series or len(tiff.pages) < claimed:
        raise ValueError("it is truncated or damaged, and some of its planes are missing")
    if tiff.is_ome or tiff.is_imagej:
        warn(
            f"The description in {tiff.filename} is damaged or does not fit its planes, "
            "so they are read as one plain stack. Check the axes and the voxel size.",
            "damaged-metadata",
        )


def _walk_pages(path: Path) -> bool:
    """Whether the chain of page headers ends as it should. It refuses a loop or a huge tag."""
    size, seen = path.stat().st_size, set[int]()
    with path.open("rb") as file:

        def take(layout: str) -> tuple[Any, ...]:
            return struct.unpack(order + layout, file.read(struct.calcsize(order + layout)))

        magic = file.read(4)
        if magic not in TIFF_MARKS:
            raise ValueError("it is not a TIFF file, although its name says so")
        order = "<" if magic[:2] == b"II" else ">"
        count, pointer, tag = ("Q", "Q", "HHQQ") if b"+" in magic else ("H", "I", "HHII")
        try:
            [offset] = take("4xQ" if b"+" in magic else "I")
            while 0 < offset < size:
                if offset in seen:
                    raise ValueError("it is damaged: its list of pages runs in a circle")
                seen.add(offset)
                check_limit(len(seen), 2 * MOST_PLANES, "pages")
                file.seek(offset)
                [tags] = take(count)
                entries = file.read(min(tags, 4096) * struct.calcsize(order + tag))
                for code, kind, length, at in struct.iter_unpack(order + tag, entries):
                    # tifffile would drop it, and channels would pass for planes.
                    if code == _DESCRIPTION and length > 8 and at + length > size:
                        raise ValueError("it is truncated: its description runs past its end")
                    if (claimed := length * _BYTES_OF_TAG_TYPE.get(kind, 1)) <= size:
                        check_limit(claimed, MOST_METADATA_BYTES, "bytes of metadata")
                [offset] = take(pointer)
        except struct.error:
            return False
    return bool(offset == 0)
