"""Results of long simulations in the cache, so that they need not run again."""

import gzip
import json
import zlib
from collections.abc import Iterable
from contextlib import suppress

from stochroute.errors import InputError
from stochroute.io.files import atomic_path, cache_folder
from stochroute.text import Json


class Store:
    """JSON documents by key. A missing or damaged one is simply not there."""

    def __init__(self, topic: str) -> None:
        self._folder = cache_folder(topic)

    def get(self, key: str | None) -> Json:
        """The document, or an empty one."""
        if self._folder and key:
            with suppress(OSError, EOFError, ValueError, zlib.error):
                return json.loads(gzip.decompress((self._folder / f"{key}.json.gz").read_bytes()))
        return {}

    def put(self, key: str | None, document: Json) -> None:
        """Keep the document if there is room; nothing fails for want of a cache."""
        if self._folder and key:
            with suppress(InputError), atomic_path(self._folder / f"{key}.json.gz") as path:
                path.write_bytes(gzip.compress(json.dumps(document).encode()))

    def remove(self, keys: Iterable[str | None]) -> None:
        """Forget these documents."""
        for key in keys:
            if self._folder and key:
                with suppress(OSError):
                    (self._folder / f"{key}.json.gz").unlink()
