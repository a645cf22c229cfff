"""Saved microscopes: PSF files that also hold a name and the optics."""

import math
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any

from napari_sparse_deconv.image.detector.pixels import Frames
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.errors import InputError, check_kind
from napari_sparse_deconv.image.image import Image, SpacingLike, checked_spacing
from napari_sparse_deconv.image.optics import KINDS, Optics
from napari_sparse_deconv.io.atomic import as_path
from napari_sparse_deconv.io.frames import TITLES, stored_frames
from napari_sparse_deconv.io.json_file import read_json, settings_from, write_json
from napari_sparse_deconv.io.metadata.stated import joined_optics
from napari_sparse_deconv.io.psf_file import PsfFile, checked_models
from napari_sparse_deconv.psf.conflicts import conflicts
from napari_sparse_deconv.psf.kernel import optical_settings
from napari_sparse_deconv.psf.model import PsfModel

_SAME_COLOUR_NM = 35  # a bead's dye and the specimen's, seen through one filter
_SAME_PIXEL = 0.02
_LENS = ("na", "immersion_index", "modality")


def save_microscope(
    name: str,
    optics: Optics | None = None,
    psf: PsfModel | Sequence[PsfModel] | None = None,
    *,
    spacing: SpacingLike | None = None,
    dark: Any = None,
    flat: Any = None,
    path: str | PathLike[str] | None = None,
    overwrite: bool = False,
) -> Path:
    """Describe a microscope once, for `deconvolve(image, microscope=name)` and for the docks.

    Parameters
    ----------
    name
        Such as "Confocal 2, 63x oil".
    optics
        Such as those of an image of beads. An image's channels are matched to the microscope's by
        their wavelengths, or else by their order.
    psf
        From `calibrate`, with the chromatic shifts. Left out, each PSF is fitted to its specimen.
    spacing
        The voxel size. The pixel's serves for files that state none.
    dark, flat
        As for `deconvolve`. They serve for images with as many pixels.
    path
        Where to write the file. Left out, it joins this user's saved microscopes.

    Returns
    -------
    Path
        The file, which can be handed to others.

    Examples
    --------
    >>> path = nsd.save_microscope("Widefield 1", cell.optics, path="widefield-1.json")
    >>> result = nsd.deconvolve(cell, microscope=path)
    """
    check_kind(name, str, "name", "Give it as text.")
    check_kind(optics, Optics | None, "optics", "Pass an image's optics, or Optics(na=1.4, ...).")
    microscope = PsfFile(
        name=name.strip(),
        optics=optics or Optics(),
        spacing={} if spacing is None else checked_spacing(spacing),
        channels=() if psf is None else checked_models(psf),
        dark=stored_frames(dark, "dark"),
        flat=stored_frames(flat, "flat"),
    )
    return write_microscope(microscope, path, overwrite)


def write_microscope(
    microscope: PsfFile, path: str | PathLike[str] | None = None, overwrite: bool = False
) -> Path:
    if not microscope.name:
        raise InputError("A microscope needs a name.", "microscope")
    parts = microscope.channels, microscope.dark, microscope.flat
    if not any(parts) and microscope.optics == Optics():
        raise InputError("There is nothing to save. Give the optics or a PSF.", "microscope")
    if len(counts := {*map(len, (*parts, microscope.optics.wavelengths_nm))} - {0, 1}) > 1:
        raise InputError(
            f"The wavelengths, PSFs and frames are for {' and '.join(map(str, sorted(counts)))} "
            "channels. Give one for all, or one for each.",
            "microscope",
        )
    if path is None:
        (folder := folders()[0]).mkdir(parents=True, exist_ok=True)
        path = _paths().get(microscope.name.casefold())
        if path is not None and not overwrite:
            raise InputError(
                f"A microscope named {microscope.name!r} is saved already. Choose another name, "
                "or overwrite it.",
                "microscope",
            )
        if path is None or path.parent != folder:
            stem = re.sub(r"\W+", "-", microscope.name.casefold())[:40].strip("-")
            names = (f"microscope-{stem}{f'-{n}' * (n > 1)}.json" for n in range(1, 10_000))
            path = next(folder / name for name in names if not (folder / name).exists())
    write_json(path := as_path(path, "output"), microscope, overwrite)
    return path


def folders() -> list[Path]:
    """Where microscopes are kept: the user's own, then any that a facility has set."""
    shared = os.environ.get("SPARSE_DECONV_MICROSCOPES", "").split(os.pathsep)
    return [own_folder(), *(Path(each) for each in shared if each)]


def own_folder() -> Path:
    return Path.home() / ".napari-sparse-deconv" / "microscopes"


def saved_microscopes() -> dict[Path, PsfFile]:
    found = {path: _read(path) for path in _paths().values()}
    return dict(sorted(found.items(), key=lambda pair: pair[1].name.casefold()))


def read_microscope(which: str | PathLike[str]) -> PsfFile:
    """By its name, or from its file."""
    microscope = _read(path := _located(which))
    return microscope if microscope.name else microscope.replace(name=path.stem)


def frame_names(which: str | PathLike[str], image: Image) -> dict[str, str]:
    """What stands in a recipe for its dark frame and flat field: its file, and which channels."""
    microscope, names = read_microscope(which), {}
    for field, title in TITLES.items():
        if not (stored := getattr(microscope, field)):
            continue
        rows = _rows(microscope, image) if len(stored) > 1 else [0]
        kinds = (image.optics.of_channel(channel).modality for channel in range(len(rows)))
        if stored[0].shape != image.volume_shape[1:]:
            reason = f"it has {stored[0].shape[0]} x {stored[0].shape[1]} pixels, unlike the image"
        elif any(
            row is None and kind != "transmitted" for row, kind in zip(rows, kinds, strict=True)
        ):
            reason = "it lacks one of the image's colours"
        else:
            names[field] = f"{_located(which).absolute()}#{','.join(str(row or 0) for row in rows)}"
            continue
        warn(f"The {title} of {microscope.name!r} is not used: {reason}.", f"no-saved-{field}")
    return names


def microscope_in(name: str) -> str | None:
    """The file, if this is one of `frame_names`."""
    found = re.fullmatch(r"(.+)#\d{1,4}(,\d{1,4})*", name, re.DOTALL)
    return found[1] if found else None


def saved_frames(name: str, field: str) -> list[Frames]:
    """For each channel of the image for which `frame_names` gave this name."""
    path, _, rows = name.rpartition("#")
    stored = getattr(_read(Path(path)), field) if Path(path).is_file() else ()
    if max(wanted := list(map(int, rows.split(",")))) >= len(stored):
        raise InputError(
            f"The {TITLES[field]} is no longer in {path}. Pick the microscope again.", field
        )
    return [stored[row].frames() for row in wanted]


def _located(which: str | PathLike[str]) -> Path:
    if isinstance(which, str) and (path := _paths().get(which.strip().casefold())):
        return path
    if (path := as_path(which, "microscope")).is_file():
        return path
    names = ", ".join(repr(each.name) for each in saved_microscopes().values()) or "none"
    raise InputError(
        f"There is no microscope or file named {str(which)!r}. The saved ones are: {names}.",
        "microscope",
    )


def microscopes_for(image: Image) -> list[PsfFile]:
    """Those whose lens or pixel size the image states, and of which it contradicts nothing."""

    def matches(microscope: PsfFile) -> bool:
        pixels = [each.spacing.get("X") for each in (microscope, image)]
        if all(pixels) and not math.isclose(*pixels, rel_tol=_SAME_PIXEL):  # type: ignore[arg-type]
            is_scanned = microscope.optics.of_channel(0).modality in (
                "confocal",
                "two-photon",
                "sted",
            )
            if not is_scanned:  # a scanner can zoom
                return False
            pixels = [None]
        if not (all(pixels) or (microscope.optics.na and image.optics.na)):
            return False
        with suppress(InputError):
            rows = _rows(microscope, image)
            return any(row is not None for row in rows) and not _conflicts(microscope, image, rows)
        return False

    return list(filter(matches, saved_microscopes().values()))


def seen_through(microscope: PsfFile, image: Image) -> tuple[Image, list[PsfModel | None]]:
    """The image with the microscope's lens, and each channel's PSF if the microscope has one."""
    rows, channels, psfs = _rows(microscope, image), [], []
    if found := _conflicts(microscope, image, rows):
        warn(
            f"The microscope {microscope.name!r} is used, but the file contradicts it: "
            f"{'; '.join(found)}. Check that it is the right one.",
            "optics-conflict",
        )
    for channel, row in enumerate(rows):
        own, saved = image.optics.of_channel(channel), microscope.optics.of_channel(row or 0)
        is_lit = own.modality != "transmitted"
        known = {name: value for name, value in saved if value and is_lit}
        known = known if row is not None else {n: known[n] for n in known.keys() & set(_LENS)}
        stated = {
            name: value for name, value in own if value and (name not in known or name not in _LENS)
        }
        channels.append(Optics(**known | stated))
        has_psf = row is not None and microscope.channels
        psfs.append(microscope.channels[(row or 0) % len(microscope.channels)] if has_psf else None)
        if microscope.channels and is_lit and row is None:
            warn(
                f"Channel {channel}: "
                * (len(rows) > 1)
                + f"The microscope {microscope.name!r} has no PSF for {own.wavelengths_nm[0]:.0f} "
                "nm. It is taken from the optics, and no chromatic shift is removed.",
                "no-saved-psf",
            )
    # The z step is chosen for each stack, so it is never taken from another.
    pixel = {
        a: side for a, side in microscope.spacing.items() if a != "Z" and a not in image.spacing
    }
    if pixel:
        warn(
            f"The file states no pixel size, so that of {microscope.name!r} is used: "
            f"{max(pixel.values()):.4g} µm. It does not hold for another zoom or binning.",
            "voxel-size",
        )
    return replace(image, optics=joined_optics(channels), spacing=pixel | dict(image.spacing)), psfs


def _rows(microscope: PsfFile, image: Image) -> list[int | None]:
    """Which of the microscope's channels each of the image's is, if any."""
    saved, each = microscope.optics.wavelengths_nm, range(image.channel_count)
    count = max(1, *map(len, (saved, microscope.channels, microscope.dark, microscope.flat)))
    lit = [n for n in each if image.optics.of_channel(n).modality != "transmitted"]
    colours = {n: optical_settings(image.optics, n).get("wavelength_nm", 0) for n in lit}
    rows: dict[int, int] = {}
    if any(saved) and all(colours.values()):
        for channel, colour in colours.items():
            apart, row = min((abs(own - colour), n) for n, own in enumerate(saved) if own)
            rows |= {channel: row} if apart <= _SAME_COLOUR_NM else {}
    elif count in (1, len(lit), len(each)):
        rows = {n: (n if count == len(each) else at) % count for at, n in enumerate(lit)}
    else:
        raise InputError(
            f"The microscope {microscope.name!r} has {count} channels and the image {len(lit)}, "
            "and their wavelengths do not say which is which. Give each channel's emission.",
            "wavelength_nm",
        )
    return [rows.get(channel) for channel in each]


def _conflicts(microscope: PsfFile, image: Image, rows: Sequence[int | None]) -> list[str]:
    found = []
    for channel, row in enumerate(rows):
        saved = microscope.optics.of_channel(row or 0)
        lens = {
            name: getattr(saved, name)
            for name in _LENS
            if saved.modality in (None, *KINDS) or name != "modality"
        }
        if image.optics.of_channel(channel).modality != "transmitted":
            found += conflicts(lens, image.optics, channel)
    return list(dict.fromkeys(found))


def _paths() -> dict[str, Path]:
    """By name. The user's own come before a facility's, and a damaged file is passed over."""
    paths: dict[str, Path] = {}
    for path in (path for folder in folders() for path in sorted(folder.glob("*.json"))):
        with suppress(InputError, OSError):
            if name := _read(path).name:
                paths.setdefault(name.casefold(), path)
    return paths


def _read(path: Path) -> PsfFile:
    return _parsed(path.resolve(), path.stat().st_mtime_ns, path.stat().st_size)


@lru_cache(32)
def _parsed(path: Path, modified: int, size: int) -> PsfFile:
    return settings_from(PsfFile, read_json(path, "microscope"), path, "microscope")
