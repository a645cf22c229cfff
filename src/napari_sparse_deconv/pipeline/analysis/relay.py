"""Passing on each channel's doubts and signs of life under its number."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import TypeVar

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.image.doubts import capture_warnings, warn

Event = TypeVar("Event")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Relay:
    """For an image of `count` channels. Given `only`, the others' doubts are not passed on."""

    count: int
    only: int | None = None
    _said: set[tuple[int, str]] = field(default_factory=set, repr=False)

    def __call__(
        self, channel: int, work: Generator[Event, None, Outcome]
    ) -> Generator[Event, None, Outcome]:
        """`work`, with only the channel's first doubt of each kind."""
        name = f"Channel {channel}: " if self.count > 1 and channel != self.only else ""
        with closing(work):
            while True:
                try:
                    with capture_warnings() as doubts:
                        event = [next(work)]  # in a list, so that nothing here holds on to it
                except StopIteration as end:
                    return end.value
                finally:
                    for doubt in doubts if self.only in (None, channel) else ():
                        if (channel, doubt.kind) not in self._said:
                            self._said.add((channel, doubt.kind))
                            warn(name + doubt, doubt.kind)
                if isinstance(event[0], Status):
                    event = [replace(event[0], activity=name + event[0].activity)]
                yield event.pop()
