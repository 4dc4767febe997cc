"""Jump about in a file on a web server, even one that sends files only whole."""

import io
import shutil
import tempfile
from collections.abc import Callable
from typing import Any


class WebFile(io.RawIOBase):
    """It asks for parts until the server fails to give one, and then reads a downloaded copy."""

    def __init__(self, filesystem: Any, path: str) -> None:
        self._filesystem, self._path, self._is_copy = filesystem, path, False
        self._stream: Any = io.BytesIO()  # for `close`, should the next line fail
        self._stream = filesystem.open(path, "rb")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return int(self._stream.tell())

    def seek(self, offset: int, whence: int = 0) -> int:
        self._do(lambda: self._stream.seek(offset, whence))
        return self.tell()

    def readinto(self, buffer: Any) -> int:
        slab = self._do(lambda: self._stream.read(len(buffer)))
        buffer[: len(slab)] = slab
        return len(slab)

    def close(self) -> None:
        self._stream.close()
        super().close()

    def _do(self, action: Callable[[], Any]) -> Any:
        try:
            return action()
        except ValueError:  # fsspec's word for a server that gives no ranges, or no size
            if self._is_copy:
                raise
        self._download()
        return action()

    def _download(self) -> None:
        from aiohttp import ClientTimeout

        # By default a request must end within five minutes.
        own, place = self._filesystem, self.tell()
        client = {"timeout": ClientTimeout(sock_connect=30, sock_read=300)} | own.client_kwargs
        patient = type(own)(**own.storage_options | {"client_kwargs": client})
        self._stream.close()
        # It has no name, so even a killed run leaves no rows behind.
        self._stream, self._is_copy = tempfile.TemporaryFile(), True  # noqa: SIM115
        with patient.open(self._path, "rb", block_size=0) as whole:
            shutil.copyfileobj(whole, self._stream, 2**20)
        self._stream.seek(place)
