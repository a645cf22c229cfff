"""What a file states, less whatever is missing or absurd."""

import math
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise, zip_longest
from typing import Any

from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import VOXEL_SIDE_RANGE
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.image.typed import index_of_medium
from napari_sparse_deconv.io.metadata.kinds import WITH_PINHOLE, is_transmitted_name, kind_named

_INFRARED = 680  # nm; pulsed lasers start here
_LEAST_STEP_UP = 1.15  # more than a filter's middle can lie below a laser's line
_SCREEN_AND_PRINT_DPI = (72, 96, 120, 144, 150, 300, 600)


_MICROMETRES = {
    **dict.fromkeys(
        ("um", "µm", "μm", "\\u00b5m", "\\u03bcm", "âµm", "micron", "micrometer", "micrometre"), 1.0
    ),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-3),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e4),
    **dict.fromkeys(("m", "meter", "metre"), 1e6),
    **dict.fromkeys(("å", "angstrom"), 1e-4),
    **dict.fromkeys(("pm", "picometer"), 1e-6),
    **dict.fromkeys(("in", "inch", "inche"), 25_400.0),
}
_SECONDS = {
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "microsecond"), 1e-6),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86_400.0),
}


def micrometres(length: Any, unit: Any) -> float | None:
    """A voxel side in micrometres; None if it is missing, absurd or in no unit of length."""
    try:
        factor = _MICROMETRES[str(unit).strip().lower().removesuffix("s")]
        # Rounding keeps 300 nm from becoming 0.30000000000000004.
        side = float(length) if factor == 1 else float(f"{float(length) * factor:.15g}")
    except (KeyError, OverflowError, TypeError, ValueError):
        return None
    low, high = VOXEL_SIDE_RANGE
    return side if low <= side <= high else None


def seconds(duration: Any, unit: Any = "s") -> float | None:
    """A frame interval; None if it is missing, absurd or in no unit of time."""
    with suppress(KeyError, OverflowError, TypeError, ValueError):
        name = str(unit).strip().lower()
        factor = _SECONDS[name if name in _SECONDS else name.removesuffix("s")]
        interval = float(f"{float(duration) * factor:.12g}")
        return interval if 1e-9 < interval < 1e9 else None
    return None


def usual_step(times: Iterable[Any], unit: Any = "s") -> float | None:
    """The frame interval of these time stamps."""
    with suppress(TypeError, ValueError):
        steps = [late - early for early, late in pairwise(map(float, times))]
        return seconds(statistics.median(steps), unit)
    return None


def stated_positions(
    *positions: Mapping[str, Any], unit: Any = "um"
) -> tuple[dict[str, float], ...]:
    """Micrometres by axis for each stage position, or nothing if one of them is not known."""
    factor = _MICROMETRES.get(str(unit).strip().lower().removesuffix("s"), math.nan)

    def known(position: Mapping[str, Any]) -> Iterator[tuple[str, float]]:
        for axis, at in position.items():
            with suppress(TypeError, ValueError):
                if math.isfinite(place := float(f"{float(at) * factor:.15g}")):
                    yield axis, place

    found = tuple(dict(known(position)) for position in positions)
    return found if all(found) else ()


def stated_spacing(sides: Mapping[str, Any], unit: Any = "um") -> dict[str, float]:
    """Micrometres by axis. Converters pass a screen's 72 dpi on as if it were a pixel size."""

    def is_dpi(side: float) -> bool:
        return any(math.isclose(25_400 / side, dpi, rel_tol=2e-4) for dpi in _SCREEN_AND_PRINT_DPI)

    converted = {axis: micrometres(side, unit) for axis, side in sides.items()}
    return {axis: side for axis, side in converted.items() if side and not is_dpi(side)}


def stated_optics(
    *,
    na: Any = None,
    index: Any = None,
    immersion: Any = None,
    emissions: Iterable[Any] = (),
    excitations: Iterable[Any] = (),
    modes: Iterable[Any] = (),
    pinholes_au: Iterable[Any] = (),
    sample_index: Any = None,
    pinhole_pitch: float | None = None,
) -> Optics:
    """Optics from a vendor's words. Wavelengths are in nm, one for each channel."""
    by_medium = index_of_medium(str(immersion))
    na, index = _valid("na", na), _valid("immersion_index", index)
    # Software that was never told the immersion often says 1.
    indices = [value for value in (index, by_medium) if value and value >= (na or 0)]
    emissions, excitations = _wavelengths(emissions), _wavelengths(excitations)
    kinds = [kind_named(mode) for mode in modes]
    count = max(len(emissions), len(excitations))
    kinds = kinds * max(count, 1) if len(kinds) == 1 else kinds
    kinds = [
        # One photon cannot give light of a shorter wavelength, whatever the scanner is called.
        "two-photon" if kind in (None, "confocal") and _is_two_photon(out, into) else kind
        for kind, out, into in zip_longest(kinds, emissions, excitations)
    ]
    # Software that was never told the dye repeats the laser's line, or keeps an old value.
    emissions = _wavelengths(
        None if kind != "two-photon" and out and into and out <= into and into < _INFRARED else out
        for out, into, kind in zip_longest(emissions, excitations, kinds)
    )[: len(emissions)]
    pinholes = [
        size if 0.01 <= (size := _valid("pinhole_au", value) or 0) <= 20 else None
        for value in pinholes_au
    ]
    return Optics(
        na=na,
        immersion_index=indices[0] if indices else None,
        sample_index=_valid("sample_index", sample_index),
        wavelengths_nm=emissions,
        excitations_nm=excitations,
        pinhole_pitch=pinhole_pitch,
        **_kinds_and_pinholes(kinds, pinholes),
    )


def joined_optics(channels: Sequence[Optics]) -> Optics:
    """The optics of an image made of these single channels. Of a disputed lens it is silent."""
    channels = [optics.of_channel(0) for optics in channels]
    shared = {
        name: _agreed(getattr(optics, name) for optics in channels)
        for name in ("na", "immersion_index", "sample_index", "pinhole_pitch")
    }
    return Optics(
        wavelengths_nm=_wavelengths(next(iter(own.wavelengths_nm), None) for own in channels),
        excitations_nm=_wavelengths(next(iter(own.excitations_nm), None) for own in channels),
        **_kinds_and_pinholes([c.modality for c in channels], [c.pinhole_au for c in channels]),
        **shared,
    )


def with_transmitted_named(optics: Optics, names: Sequence[str]) -> Optics:
    """Many files tell of transmitted light only by the channel's name.

    A channel with a laser and an emission is a dye's, whatever it is called: PH3 is an antibody.
    """
    if not any(map(is_transmitted_name, names)):
        return optics
    own = [optics.of_channel(channel) for channel in range(len(names))]
    kinds = [
        "transmitted"
        if is_transmitted_name(name) and not (any(each.wavelengths_nm) and any(each.excitations_nm))
        else each.modality
        for name, each in zip(names, own, strict=True)
    ]
    return optics.replace(**_kinds_and_pinholes(kinds, [each.pinhole_au for each in own]))


def _is_two_photon(emission: float | None, excitation: float | None) -> bool:
    return bool(emission and excitation and excitation > max(_LEAST_STEP_UP * emission, _INFRARED))


def _kinds_and_pinholes(kinds: Sequence[Any], pinholes: Sequence[Any]) -> dict[str, Any]:
    """One value where the fluorescent channels agree, and one for each where any differs."""
    kind = _agreed(kind for kind in kinds if kind != "transmitted")
    pinholes = [
        size if (own or kind) in WITH_PINHOLE else None
        for size, own in zip_longest(pinholes, kinds)
    ]
    pinhole = _agreed(pinholes)
    return {
        "modality": kind,
        "modalities": () if set(kinds) <= {kind, None} else tuple(kinds),
        "pinhole_au": pinhole,
        "pinholes_au": () if set(pinholes) <= {pinhole, None} else tuple(pinholes),
    }


def _agreed(values: Iterable[Any]) -> Any:
    found = set(values) - {None}
    return found.pop() if len(found) == 1 else None


def stated_names(names: Iterable[Any]) -> tuple[str, ...]:
    texts = tuple(str(name or "") for name in names)
    return texts if any(texts) else ()


def _valid(name: str, value: Any) -> Any:
    with suppress(InputError, TypeError, ValueError):
        return getattr(Optics().replace(**{name: round(float(value), 6)}), name)
    return None


def _wavelengths(values: Iterable[Any]) -> tuple[float | None, ...]:
    def valid(value: Any) -> float | None:
        with suppress(InputError, TypeError, ValueError):
            return Optics(wavelengths_nm=(round(float(value), 6),)).wavelengths_nm[0]
        return None

    wavelengths = tuple(map(valid, values))
    return wavelengths if any(wavelengths) else ()
