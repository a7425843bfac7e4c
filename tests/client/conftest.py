"""Each test runs against both forms of the client."""

import asyncio
from functools import partial

import pytest

from abslope_service.client import AsyncClient, Client


class Awaited:
    """An AsyncClient behind the face of the blocking one; each call opens and closes its own."""

    def __init__(self, *arguments, **options):
        self._open = lambda: AsyncClient(*arguments, **options)

    def _call(self, method, /, *arguments, **options):
        async def call():
            async with self._open() as client:
                return await getattr(client, method)(*arguments, **options)

        return asyncio.run(call())

    def __getattr__(self, method):
        return partial(self._call, method)

    def close(self):
        pass


@pytest.fixture(params=[Client, Awaited], ids=["blocking", "async"])
def connect(request):
    clients = []

    def connect(*arguments, **options):
        clients.append(request.param(*arguments, **options))
        return clients[-1]

    yield connect
    for client in clients:
        client.close()
