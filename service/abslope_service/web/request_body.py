"""Receiving a request's body within limits of size, time and memory."""

import asyncio
import zlib

from starlette.types import Message, Receive

from abslope_service.settings import Settings
from abslope_service.web.problems import Refusal, overloaded

_ZLIB_OR_GZIP = zlib.MAX_WBITS | 32
ENCODINGS = (b"gzip", b"x-gzip", b"deflate")
SMALL_BYTES = 64 * 1024
"""A body up to this size is read in under a millisecond, and is never refused for lack of room."""
ARRIVED = "abslope.arrived"
"""This key of a request's scope says that its whole body has arrived, so that no timer need be set."""


class BodyReader:
    def __init__(self, settings: Settings) -> None:
        self._limit = settings.max_body_bytes
        self._seconds = settings.body_timeout_seconds
        self._room = settings.max_batches * settings.max_body_bytes
        """The bodies that are still arriving may take up this many more bytes between them."""

    async def receive(self, receive: Receive, declared: bytes | None, arrived: bool = False) -> bytes:
        if arrived:
            return self._content(await receive(), 0)
        if declared is not None and declared.isdigit() and int(declared) > self._limit:
            raise self._too_large()
        try:
            async with asyncio.timeout(self._seconds):
                return await self._gather(receive)
        except TimeoutError:
            detail = f"the body did not arrive within {self._seconds:g} seconds"
            raise Refusal(408, detail, {"Connection": "close"}) from None

    async def _gather(self, receive: Receive) -> bytes:
        body, taken = bytearray(), 0
        try:
            while True:
                message = await receive()
                body += self._content(message, len(body))
                if not message.get("more_body"):
                    return bytes(body)
                self._room -= len(body) - taken
                taken = len(body)
                if self._room < 0 and taken > SMALL_BYTES:
                    raise overloaded("too many large bodies are arriving")
        finally:
            self._room += taken

    def _content(self, message: Message, so_far: int) -> bytes:
        if message["type"] != "http.request":
            raise Refusal(400, "the connection closed before the body was complete")
        part: bytes = message.get("body", b"")
        if so_far + len(part) > self._limit:
            raise self._too_large()
        return part

    def inflate(self, body: bytes, at_most: int) -> bytes | None:
        """The decompressed body, or None if it is longer than `at_most` but may be within the limit."""
        inflater = zlib.decompressobj(_ZLIB_OR_GZIP)
        try:
            content = inflater.decompress(body, min(at_most, self._limit) + 1)
        except zlib.error:
            raise Refusal(400, "the body is not compressed as its Content-Encoding says") from None
        if len(content) > self._limit:
            raise self._too_large()
        if len(content) > at_most:
            return None
        if not inflater.eof or inflater.unused_data:
            raise Refusal(400, "the compressed body is cut short, or has more after its end")
        return content

    def _too_large(self) -> Refusal:
        size = f"{self._limit:,} bytes" + (f" ({self._limit >> 20} MiB)" if self._limit % 2**20 == 0 else "")
        return Refusal(413, f"the body is over the limit of {size}; send smaller batches")
