"""An event loop on which a run repeats exactly: time jumps to the next timer, and threads are plain calls.

It has no sockets and no selector, and so is faster than asyncio's own.
"""

import asyncio
from collections import deque
from contextvars import copy_context
from heapq import heappop, heappush
from itertools import count


class _Call:
    __slots__ = ("arguments", "context", "function")

    def __init__(self, function, arguments, context):
        self.function, self.arguments, self.context = function, arguments, context or copy_context()

    def cancel(self):
        self.function = self.arguments = None


class VirtualLoop(asyncio.AbstractEventLoop):
    def __init__(self):
        self._now = 0.0
        self._ready = deque()
        self._timers = []  # a heap of (time, number, call)
        self._numbers = count()
        self._watches = {}  # future -> condition

    def run_until_complete(self, work):
        task, ready = self.create_task(work), self._ready
        asyncio._set_running_loop(self)
        try:
            while not task.done():
                self._advance()
                while ready:
                    if (call := ready.popleft()).function is not None:
                        call.context.run(call.function, *call.arguments)
        finally:
            asyncio._set_running_loop(None)
        return task.result()

    def close(self):
        """Ends the tasks that are left."""

        async def end(tasks):
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

        self.run_until_complete(end(asyncio.all_tasks(self)))

    async def until(self, condition):
        """Asks `condition` whenever nothing is left to do at the present time, so that an idle hour costs no polls."""
        self._watches[future := self.create_future()] = condition
        try:
            await future
        finally:
            del self._watches[future]

    def _advance(self):
        for future, condition in self._watches.items():
            if not self._ready and condition():
                future.set_result(None)
        if self._ready:
            return
        timers = self._timers
        while timers and timers[0][2].function is None:
            heappop(timers)
        assert timers, "every task waits, and no timer is set"
        self._now = max(self._now, timers[0][0])
        while timers and timers[0][0] <= self._now:
            self._ready.append(heappop(timers)[2])

    def time(self):
        return self._now

    def call_soon(self, function, *arguments, context=None):
        self._ready.append(call := _Call(function, arguments, context))
        return call

    def call_at(self, when, function, *arguments, context=None):
        heappush(self._timers, (when, next(self._numbers), call := _Call(function, arguments, context)))
        return call

    def call_later(self, delay, function, *arguments, context=None):
        return self.call_at(self._now + delay, function, *arguments, context=context)

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, work, **options):
        return asyncio.Task(work, loop=self, **options)

    def run_in_executor(self, executor, function, *arguments):
        future = self.create_future()

        def call():
            try:
                result = function(*arguments)
            except Exception as error:
                future.cancelled() or future.set_exception(error)
            else:
                future.cancelled() or future.set_result(result)

        self.call_soon(call)
        return future

    def get_debug(self):
        return False

    def call_exception_handler(self, context):
        """A crashed process leaves failed tasks that nobody waits for. Live ones are watched by `Process.spawn`."""
