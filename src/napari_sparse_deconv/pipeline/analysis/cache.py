"""Keeping the slow stages of an analysis, under a digest of the voxels and settings they used.

An array may be changed in place, and one file may come as many arrays. So only its voxels say
whether an image is the one that was analysed. What is kept is a few numbers, and no volume.
"""

import hashlib
import json
import threading
from collections.abc import Generator, Hashable
from contextlib import closing
from typing import Any, TypeVar

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.image.doubts import Doubt, record_warnings, warn

Outcome = TypeVar("Outcome")

_MOST_KEPT = 512
# The settings on which neither the camera nor the PSF's fit depends.
_LATER = {"method", "iterations", "refine_psf", "remove_haze", "exposures"}
_LATER |= {"align_channels", "remove_drift", "drift_channel", "unit_field_um"}
_kept: dict[Hashable, tuple[Any, list[Doubt]]] = {}
_lock = threading.Lock()


def digest(settings: ChannelRecipe, *context: object) -> str:
    values = settings.model_dump(mode="json", exclude=_LATER)
    values["origins"].pop("spacing", None)
    return hashlib.sha256(json.dumps([values, repr(context)], sort_keys=True).encode()).hexdigest()


def cached(
    key: Hashable, work: Generator[Status, None, Outcome]
) -> Generator[Status, None, Outcome]:
    """What `work` returns, or returned before under this key. Its doubts are heard each time."""
    if (earlier := _kept.get(key)) is not None:
        for doubt in earlier[1]:
            warn(doubt, doubt.kind)
        return earlier[0]
    doubts: list[Doubt] = []
    with closing(work):
        try:
            while True:
                with record_warnings(doubts):
                    status = next(work)
                yield status
        except StopIteration as end:
            with _lock:
                _kept[key] = end.value, doubts
                if len(_kept) > _MOST_KEPT:
                    del _kept[next(iter(_kept))]
            return end.value


def forget_analyses() -> None:
    """For tests and benchmarks, which must not profit from an earlier run."""
    _kept.clear()
