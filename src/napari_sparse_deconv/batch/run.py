"""Many files with one request. A bad one does not stop the others."""

import logging
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

from napari_sparse_deconv.batch.listing import Listed, listed
from napari_sparse_deconv.batch.overview import write_overview
from napari_sparse_deconv.batch.request import FileOutcome, Item, Request, restore_file
from napari_sparse_deconv.batch.together import Shared, sharing
from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.image.doubts import Doubt, doubts_to, warn
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.io.read import read_image
from napari_sparse_deconv.pipeline.job import Job
from napari_sparse_deconv.pipeline.results import Step

Event = Listed | Item | Step | Status | FileOutcome


def run_batch(
    items: Sequence[Item], request: Request, folder: Path
) -> Generator[Event, None, None]:
    """First what each item will get. Then for each: the item, its run's events, and its outcome.

    The table of outcomes and the overview go into `folder`.
    """
    for each in {folder, *(item.output.parent for item in items)}:
        try:
            each.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot make the folder {each}: {error.strerror}. Choose another.", "output"
            ) from None
    listings, outcomes = [], []
    for item in items:
        listings.append(listed(item, request))
        yield listings[-1]
    jobs = [partial(_job, item, request) for item in items]
    shared = (yield from sharing(jobs)) if request.together else {}
    sources = {item.source.resolve() for item in items}
    for number, (item, listing) in enumerate(zip(items, listings, strict=True)):
        yield item
        own = replace(
            request,
            plan=partial(_planned, request.plan, listing, shared.get(number)),
            inputs=(*request.inputs, *(sources & {item.output.resolve()})),
        )
        for event in _attempt(item, own):
            if isinstance(event, FileOutcome):
                group = shared[number].group if number in shared else None
                outcomes.append(event := replace(event, optics=listing.optics, group=group))
            yield event
    yield from write_overview(folder, outcomes, request)


def _job(item: Item, request: Request) -> Job:
    return request.plan(read_image(item.source, axes=request.axes, scene=item.scene))


def _planned(
    plan: Callable[[Image], Job], listing: Listed, shared: Shared | None, image: Image
) -> Job:
    """With the doubts that only the batch knows of, so that the result carries them."""
    job = plan(image)
    for doubt in (*listing.doubts, *(shared.doubts if shared else ())):
        warn(doubt, doubt.kind)
    return replace(job, recipe=shared.recipe) if shared else job


def tally(outcomes: Sequence[FileOutcome]) -> str:
    """Such as "3 restored, 1 failed"."""
    counts = Counter(outcome.status for outcome in outcomes)
    doubted = sum(bool(outcome.doubts) for outcome in outcomes if outcome.status != "failed")
    words = ", ".join(f"{count} {status}" for status, count in counts.items())
    return (f"{words}. {doubted} with warnings" if doubted else words) or "No file finished"


def _attempt(item: Item, request: Request) -> Generator[Event, None, None]:
    doubts: list[Doubt] = []
    event: Event = item
    with closing(_events(item, request)) as events:
        while not isinstance(event, FileOutcome):
            with doubts_to(doubts.append):
                event = next(events)
            if isinstance(event, FileOutcome):
                event = replace(event, doubts=tuple(dict.fromkeys([*doubts, *event.doubts])))
            yield event


def _events(item: Item, request: Request) -> Generator[Event, None, None]:
    try:
        written = yield from restore_file(item, request)
    except InputError as error:
        if error.field == "scheduler":  # no fault of this file's, and the next would fare no better
            raise
        yield FileOutcome(item, "failed", str(error))
    except MemoryError:
        yield FileOutcome(item, "failed", "Memory ran out. Give a smaller memory budget.")
    except Exception as error:
        logging.getLogger(__name__).exception("%s failed", item.label)
        yield FileOutcome(item, "failed", f"Unexpected: {error!r}. Please report this.")
    else:
        if written.paths:
            yield FileOutcome(
                item, "restored", f"Wrote {', '.join(map(str, written.paths))}", written.doubts
            )
        else:
            yield FileOutcome(
                item, "skipped", f"{item.output} is already done with this recipe.", written.doubts
            )
