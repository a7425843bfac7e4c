"""Limits on a connection outside a request, where the application cannot see it and uvicorn sets none.

This is the only use of uvicorn's internals. Its public settings limit neither the wait for a request's
headers nor the wait for a caller to read, and they limit the headers' size only with the slow parser, h11.
"""

import asyncio
from typing import Any

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from abslope_service.web.request_body import ARRIVED

MAX_HEAD_BYTES = 64 * 1024


class GuardedProtocol(HttpToolsProtocol):
    """Drops a caller whose headers never end, and one who stops reading an answer."""

    def __init__(self, *arguments: Any, timeout: float, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._wait_seconds = timeout
        self._head_bytes: int | None = None
        self._awaiting_request: asyncio.TimerHandle | None = None
        self._awaiting_reader: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._await_request()

    def connection_lost(self, exc: Exception | None) -> None:
        for timer in (self._awaiting_request, self._awaiting_reader):
            if timer:
                timer.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._head_bytes is not None:
            self._head_bytes += len(data)
        super().data_received(data)
        if self._head_bytes is not None and self._head_bytes > MAX_HEAD_BYTES:
            self.send_400_response(f"The headers are over the limit of {MAX_HEAD_BYTES:,} bytes.")
        elif self.cycle is None or self.cycle.response_complete:
            self._await_request()
        elif not self.cycle.more_body:
            self.cycle.scope[ARRIVED] = True  # type: ignore[literal-required]

    def on_message_begin(self) -> None:
        self._head_bytes = 0
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self._head_bytes = None
        if self._awaiting_request:
            self._awaiting_request.cancel()
            self._awaiting_request = None
        super().on_headers_complete()

    def _await_request(self) -> None:
        if self._awaiting_request is None:
            self._awaiting_request = self.loop.call_later(self._wait_seconds, self.transport.close)

    def pause_writing(self) -> None:
        super().pause_writing()
        if self._awaiting_reader:
            self._awaiting_reader.cancel()
        self._await_reader(float("inf"))

    def _await_reader(self, unsent_before: float) -> None:
        unsent = self.transport.get_write_buffer_size()
        if unsent >= unsent_before:
            self.transport.abort()
        elif unsent and self.flow.write_paused:
            self._awaiting_reader = self.loop.call_later(self._wait_seconds, self._await_reader, unsent)
