"""Decorators that turn plain loops into cached numba kernels run on all cores.

numba is imported at the first call, so that reading settings or `--help` does not pay for it.
"""

import functools
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from napari_sparse_deconv.operators.threads import in_parallel, spans

Function = TypeVar("Function", bound=Callable[..., Any])

_VOXELS_PER_SPAN = 2**17
# Sums may be reordered so that they vectorise, but NaN keeps its meaning: a missing voxel.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
}
_unregistered: list[Callable[..., Any]] = []
_registering = threading.Lock()


def inlined(function: Function) -> Function:
    """Mark a function that kernels call."""
    _unregistered.append(function)
    return function


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` at its first call. It then runs without the GIL."""

    @functools.cache
    def machine_code() -> Callable[..., Any]:
        import numba
        from numba.extending import register_jitable

        from napari_sparse_deconv.operators.kernel_cache import KernelCache

        with _registering:
            while _unregistered:
                register_jitable(forceinline=True, **_OPTIONS)(_unregistered.pop())
        kernel = numba.njit(nogil=True, **_OPTIONS)(function)
        with suppress(RuntimeError):  # neither the install nor the home folder can hold a cache
            kernel._cache = KernelCache(function)
        return kernel

    return functools.wraps(function)(lambda *arguments: machine_code()(*arguments))


def voxelwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run a loop over flat arrays on contiguous volumes of one size, a span to each thread.

    Python floats arrive as float32. Numbers that the loop returns are summed over the spans.
    """
    kernel = compiled(function)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        flat = [
            a.reshape(-1, copy=False) if isinstance(a, np.ndarray) else _single(a)
            for a in arguments
        ]
        (size,) = {a.size for a in flat if isinstance(a, np.ndarray)}
        if size <= _VOXELS_PER_SPAN:  # sharing it out would take longer than the loop
            sums = kernel(*flat)
            return list(sums) if isinstance(sums, tuple) else sums

        def on_span(span: slice) -> Any:
            return kernel(*(a[span] if isinstance(a, np.ndarray) else a for a in flat))

        return _total(in_parallel(on_span, spans(size, _VOXELS_PER_SPAN)))

    return run


def rowwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run a loop that looks at neighbours, a span of rows to each thread.

    The loop takes `first` and `last` before the arguments given, and covers those rows of the
    first volume, where row = z * height + y. Otherwise as `voxelwise`.
    """
    kernel = compiled(function)

    @functools.wraps(function)
    def run(volume: np.ndarray, *others: Any) -> Any:
        depth, height, width = volume.shape
        rest = [_single(other) for other in others]
        rows = spans(depth * height, _VOXELS_PER_SPAN // width)
        return _total(in_parallel(lambda span: kernel(span.start, span.stop, volume, *rest), rows))

    return run


def _single(argument: Any) -> Any:
    return np.float32(argument) if isinstance(argument, float) else argument


def _total(parts: list[Any]) -> Any:
    return None if parts[0] is None else np.sum(parts, axis=0, dtype=np.float64).tolist()
