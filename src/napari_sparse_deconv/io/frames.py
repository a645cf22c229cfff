"""Dark frames and flat fields: from images, and as a saved microscope holds them."""

import base64
import math
import zlib
from collections.abc import Iterator
from os import PathLike
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from napari_sparse_deconv.image.detector.pixels import Frames
from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Array, as_image
from napari_sparse_deconv.image.settings import Settings
from napari_sparse_deconv.io.read import read_image

TITLES = {"dark": "dark frame", "flat": "flat field"}
_Side = Annotated[int, Field(ge=1, le=2**14)]


def frames_in(source: Any, field: str) -> list[Frames]:
    """For each channel of a file, an `Image` or an array. Planes and time points are repeats."""

    def planes(channel: int) -> Iterator[Array]:
        for index in image.volume_indices(channel):
            yield from image.volume(index)

    try:
        if isinstance(source, str | PathLike):
            with capture_warnings():  # of axes and voxel sizes, which do not matter here
                source = read_image(source)
            if source.axes == "CYX" and not source.channel_names and source.channel_count > 8:
                source = as_image(source, axes="TYX")  # mislabelled
        image = as_image(source)
        return [Frames.of(planes(channel)) for channel in range(image.channel_count)]
    except InputError as error:
        raise InputError(f"The {TITLES[field]}: {error}", field) from None


class StoredFrames(Settings):
    """Each pixel's mean over `count` frames, followed by its variance if there are several."""

    shape: tuple[_Side, _Side]
    count: int = Field(ge=1)
    float32_zlib_base64: str = Field(repr=False)

    @classmethod
    def of(cls, frames: Frames, field: str) -> "StoredFrames":
        count = frames.count if field == "dark" else 1  # a flat field's noise is not used
        values = np.array([frames.mean, frames.variance][: 1 + (count > 1)], "<f4")
        packed = base64.b64encode(zlib.compress(values.tobytes(), 1)).decode()
        return cls(shape=values.shape[1:], count=count, float32_zlib_base64=packed)

    def frames(self) -> Frames:
        shape = (1 + (self.count > 1), *self.shape)
        try:
            packed = base64.b64decode(self.float32_zlib_base64, validate=True)
            raw = zlib.decompressobj().decompress(packed, 4 * math.prod(shape) + 1)
            values = np.frombuffer(raw, "<f4").reshape(shape)
        except (ValueError, zlib.error) as error:
            raise InputError(
                f"The microscope's frames are damaged: {error}.", "microscope"
            ) from None
        variance = values[1] if self.count > 1 else np.zeros(self.shape, np.float32)
        return Frames(values[0].astype(np.float64), variance, self.count)


def stored_frames(source: Any, field: str) -> tuple[StoredFrames, ...]:
    return (
        () if source is None else tuple(StoredFrames.of(f, field) for f in frames_in(source, field))
    )
