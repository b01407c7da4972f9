"""The command's client, for tests and benchmarks that have no event loop."""

from contextlib import ExitStack, contextmanager
from functools import partial

from anyio.from_thread import start_blocking_portal

from fullrank_cli.client.api import Client


class BlockingClient:
    """Takes the arguments of `Client` and has its methods. Its loop runs in a thread of its own."""

    def __init__(self, *arguments, **options):
        self.client = Client(*arguments, **options)
        self.url = self.client.url

    @classmethod
    def of(cls, cluster):
        return cls(cluster.url, cluster.token)

    def __enter__(self):
        with ExitStack() as stack:
            self._portal = stack.enter_context(start_blocking_portal())
            stack.enter_context(self._portal.wrap_async_context_manager(self.client))
            self._held = stack.pop_all()
        return self

    def __exit__(self, *failure):
        return self._held.__exit__(*failure)

    def __getattr__(self, name):
        return partial(self.run, getattr(self.client, name))

    def run(self, function, *arguments, **options):
        """Run an async function in the loop, where it can use `self.client`."""
        return self._portal.call(partial(function, *arguments, **options))

    def put(self, bucket, key, chunks, size=None, **options):
        rest = filter(None, chunks)

        async def read():
            return next(rest, b"")

        return self.run(self.client.put, bucket, key, read, size, **options)

    def get(self, *arguments):
        return self._download(self.client.get(*arguments))

    def catalog(self):
        return self._download(self.client.catalog())

    def pages(self, *arguments):
        return self._iterate(self.client.pages(*arguments))

    @contextmanager
    def _download(self, download):
        with self._portal.wrap_async_context_manager(download) as (size, chunks):
            yield size, self._iterate(chunks)

    def _iterate(self, items):
        async def following():
            return await anext(items, None)

        return iter(partial(self.run, following), None)
