"""From the `[input]` settings to a running source."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, closing, contextmanager
from dataclasses import dataclass

import grpc
import structlog

from qkdpost.common.errors import InputError
from qkdpost.common.formats import open_records
from qkdpost.common.formats.simulated import is_marked
from qkdpost.common.ingest.database import FOLDER, InputDatabase
from qkdpost.common.ingest.expected import Expected
from qkdpost.common.ingest.feed import Feed
from qkdpost.common.ingest.folder import Watcher, make_folder
from qkdpost.common.ingest.intake import Intake
from qkdpost.common.ingest.other_links import OtherLinks
from qkdpost.common.ingest.pipe import PipeReader
from qkdpost.common.ingest.places import open_other_links
from qkdpost.common.ingest.recorded import open_recorded
from qkdpost.common.ingest.spool import Spool
from qkdpost.common.pairing.pulses.alice import PulseAlice
from qkdpost.common.pairing.pulses.bob import PulseBob
from qkdpost.common.records.source import AliceSource, BobSource
from qkdpost.common.security.photons import Laser
from qkdpost.common.services.ingest import Ingest
from qkdpost.common.simulation.laser import LaserAlice, LaserBob
from qkdpost.common.simulation.single_photons import SimulatedAlice, SimulatedBob
from qkdpost.common.site.inputs import (
    FileInput,
    FolderInput,
    GrpcInput,
    LiveInput,
    PipeInput,
    SimulatedInput,
    SimulatedLaser,
)
from qkdpost.common.site.names import RecordKind
from qkdpost.common.site.settings import Settings

log = structlog.get_logger()


@dataclass(frozen=True)
class Input:
    """A daemon uses the half that is its own."""

    alice: Callable[[], AliceSource]
    bob: Callable[[], BobSource]
    add_services: Callable[[grpc.aio.Server], None] = lambda server: None


@asynccontextmanager
async def open_input(settings: Settings) -> AsyncIterator[Input]:
    match settings.input:
        case SimulatedInput() as link:
            yield Input(lambda: SimulatedAlice(link), lambda: SimulatedBob(link))
        case SimulatedLaser() as line:
            laser = Laser(settings.security.intensities, settings.security.intensity_probabilities)
            yield Input(lambda: LaserAlice(line, laser), lambda: LaserBob(line, laser))
        case FileInput() as file:
            async with _open_file(settings, file) as hardware:
                yield hardware
        case LiveInput() as live:
            async with _open_live(settings, live) as hardware:
                yield hardware
        case None:
            raise InputError("the settings have no [input]; say where the detections come from")


@asynccontextmanager
async def _open_file(settings: Settings, file: FileInput) -> AsyncIterator[Input]:
    recording = open_records(file.path, settings.party, file.layout)
    expected = _expected(settings, recording.kind)
    expected.check_mark(is_marked(file.path))
    with closing(InputDatabase(settings.pool.state_dir / FOLDER)) as database:
        await _spool_for("a file", database, expected)
        others = (
            await database.run(open_other_links, settings, file, database) if file.remember else OtherLinks(database)
        )
        yield _sources(settings, *open_recorded(recording, file.layout, expected, database, others))


@asynccontextmanager
async def _open_live(settings: Settings, live: LiveInput) -> AsyncIterator[Input]:
    expected = _expected(settings, live.records)
    with closing(InputDatabase(settings.pool.state_dir / FOLDER)) as database:
        spool = await _spool_for(live.records, database, expected, live.spool_bytes)
        if isinstance(live, FolderInput):
            make_folder(live.path)
        intake = Intake(database, spool, expected, await database.run(open_other_links, settings, live, database))
        spool.intake_notes = intake.notes
        spool.observed.append(intake)
        hardware = _sources(settings, spool, None)
        if isinstance(live, GrpcInput):
            yield Input(hardware.alice, hardware.bob, Ingest(intake, live.client).add_to)
            return
        assert isinstance(live, FolderInput | PipeInput)
        way_in = Watcher(live, intake, database) if isinstance(live, FolderInput) else PipeReader(live, intake)
        spool.observed.append(way_in)
        with _in_background(asyncio.create_task(way_in.run()), intake):
            yield hardware


def _expected(settings: Settings, kind: RecordKind) -> Expected:
    return Expected(settings.party, kind, len(settings.security.intensities), settings.simulated)


async def _spool_for(use: str, database: InputDatabase, expected: Expected, capacity_bytes: int = 0) -> Spool:
    """What another kind of input has left cannot be used, and is erased. Its fingerprints stay."""
    spool = Spool(database, expected.kind, capacity_bytes)
    if database.get("use", "") != (use := f"{use}, {expected.kind}, {expected.intensities} intensities"):
        if spool.stop > spool.start:
            log.warning("input dropped", reason="the kind of input has changed", records=spool.stop - spool.start)
        await spool.drop(spool.stop, b"")
        with database.transaction():
            database.set(use=use, progress="{}")
    return spool


def _sources(settings: Settings, feed: Feed, file_run: int | None) -> Input:
    if feed.kind == "time-tags":
        # These alone need scipy, which would double the time that every daemon takes to start.
        from qkdpost.common.pairing.timetags.alice import TimeTagAlice
        from qkdpost.common.pairing.timetags.bob import TimeTagBob

        tags, rate, live = settings.time_tags, settings.blocks.expected_error_rate, file_run is None
        return Input(lambda: TimeTagAlice(feed, tags, rate, live), lambda: TimeTagBob(feed, tags, live))
    patience_seconds = settings.input.patience_seconds if isinstance(settings.input, LiveInput) else 0
    probabilities = settings.security.intensity_probabilities
    return Input(lambda: PulseAlice(feed, probabilities, patience_seconds), lambda: PulseBob(feed, file_run))


@contextmanager
def _in_background(task: asyncio.Task[None], intake: Intake) -> Iterator[None]:
    def report(_: object) -> None:
        if not task.cancelled():
            intake.refuse(f"the input has stopped, until the daemon is started again: {task.exception()}")
            log.error("input stopped", exc_info=task.exception())

    task.add_done_callback(report)
    try:
        yield
    finally:
        task.cancel()
