"""A spool that a test fills directly, past the checks of the intake."""

from qkdpost.common.ingest.spool import Spool


class DirectSpool(Spool):
    def __init__(self, database, kind, capacity_bytes=2**30):
        super().__init__(database, kind, capacity_bytes)

    async def append(self, chunk, run=0):
        await self.room()
        await self.change(self.store, [(run, chunk)], lambda: None)
