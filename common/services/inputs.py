"""From the `[input]` settings to a running source."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager, closing
from dataclasses import dataclass

import grpc
import structlog
from pydantic import ValidationError

from qkdpost.common.errors import InputError
from qkdpost.common.formats import open_records
from qkdpost.common.formats.simulated import is_marked
from qkdpost.common.ingest.database import FOLDER, InputDamaged, InputDatabase
from qkdpost.common.ingest.feed import Feed
from qkdpost.common.ingest.folder import FolderReader, make_folder
from qkdpost.common.ingest.intake import Intake
from qkdpost.common.ingest.list_paths import open_other_links
from qkdpost.common.ingest.other_links import OtherLinks
from qkdpost.common.ingest.pipe import PipeReader
from qkdpost.common.ingest.recording_feed import RecordingFeed
from qkdpost.common.ingest.requirements import Requirements
from qkdpost.common.ingest.spool import Spool
from qkdpost.common.pairing.pulses.alice import PulseAlice
from qkdpost.common.pairing.pulses.bob import PulseBob
from qkdpost.common.records.source import AliceSource, BobSource, UnusableSource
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
    with ExitStack() as cleanup:
        match settings.input:
            case SimulatedInput() as link:
                yield Input(lambda: SimulatedAlice(link), lambda: SimulatedBob(link))
            case SimulatedLaser() as line:
                laser = Laser(settings.security.intensities, settings.security.intensity_probabilities)
                yield Input(lambda: LaserAlice(line, laser), lambda: LaserBob(line, laser))
            case FileInput() as file:
                yield await _unless_damaged(settings, file, _open_file(settings, file, cleanup))
            case LiveInput() as live:
                yield await _unless_damaged(settings, live, _open_live(settings, live, cleanup))
            case None:
                raise InputError("the settings have no [input]; say where the detections come from")


async def _unless_damaged(settings: Settings, source: FileInput | LiveInput, opening: Awaitable[Input]) -> Input:
    """Damage to what the site remembers of its input halts the link, and leaves the daemon to deliver its key."""
    try:
        return await opening
    except (InputDamaged, ValidationError):  # some of it is stored as JSON
        reason = str(InputDamaged(settings.pool.state_dir / FOLDER))
    log.error("input damaged", reason=reason)
    if isinstance(source, FileInput):
        kind = open_records(source.path, settings.party, source.layout).kind
    else:
        kind = source.records
    return Input(lambda: UnusableSource(kind, reason), lambda: UnusableSource(kind, reason))


async def _open_file(settings: Settings, file: FileInput, cleanup: ExitStack) -> Input:
    recording = open_records(file.path, settings.party, file.layout)
    required = _requirements(settings, recording.kind)
    required.check_mark(is_marked(file.path))
    database = cleanup.enter_context(closing(InputDatabase(settings.pool.state_dir / FOLDER)))
    await _spool_for("a file", database, required)
    others = await database.run(open_other_links, settings, file, database) if file.remember else OtherLinks(database)
    feed = RecordingFeed(recording, file.layout, required, database, others)
    return _sources(settings, feed, feed.first)


async def _open_live(settings: Settings, live: LiveInput, cleanup: ExitStack) -> Input:
    required = _requirements(settings, live.records)
    database = cleanup.enter_context(closing(InputDatabase(settings.pool.state_dir / FOLDER)))
    spool = await _spool_for(live.records, database, required, live.spool_bytes)
    if isinstance(live, FolderInput):
        make_folder(live.path)
    intake = Intake(database, spool, required, await database.run(open_other_links, settings, live, database))
    spool.suppliers.append(intake)
    hardware = _sources(settings, spool, None)
    if not isinstance(live, FolderInput | PipeInput):
        assert isinstance(live, GrpcInput)
        return Input(hardware.alice, hardware.bob, Ingest(intake, live.client).add_to)
    reader = FolderReader(live, intake, database) if isinstance(live, FolderInput) else PipeReader(live, intake)
    spool.suppliers.append(reader)
    task = asyncio.create_task(reader.run())
    task.add_done_callback(lambda _: _report_stop(task, intake))
    cleanup.callback(task.cancel)
    return hardware


def _requirements(settings: Settings, kind: RecordKind) -> Requirements:
    return Requirements(settings.party, kind, len(settings.security.intensities), settings.simulated)


async def _spool_for(use: str, database: InputDatabase, required: Requirements, capacity_bytes: int = 0) -> Spool:
    """What another kind of input has left cannot be used, and is erased. Its fingerprints stay."""
    spool = Spool(database, required.kind, capacity_bytes)
    if database.get("use", "") != (use := f"{use}, {required.kind}, {required.intensities} intensities"):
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


def _report_stop(task: asyncio.Task[None], intake: Intake) -> None:
    if not task.cancelled():
        intake.refuse(f"the input has stopped, until the daemon is started again: {task.exception()}")
        log.error("input stopped", exc_info=task.exception())
