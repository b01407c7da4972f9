"""The aws-chunked encoding, signed or not, with or without trailers."""

import hashlib
import re
from collections.abc import AsyncIterator, Collection, Sequence

from fullrank_gateway.api.messages import Chunk
from fullrank_gateway.api.s3.auth import signatures
from fullrank_gateway.api.s3.auth.signatures import Signer
from fullrank_gateway.api.s3.errors import S3Error

_HEAD = re.compile(rb"([0-9a-fA-F]{1,16})(?:;chunk-signature=([0-9a-zA-Z]{0,128}))?\r\n")
_LINE_END = b"\r\n"
_MAX_HEAD_BYTES = 256
# To pass on chunks below this size one by one costs more than to join them.
_SMALL_CHUNK_BYTES = 16 << 10
_MAX_TRAILER_BYTES = 4 << 10
_TRAILER_SIGNATURE = "x-amz-trailer-signature"


class ChunkDecoder:
    """Decodes one body. Nothing may be committed until `decode` has ended.

    Bytes are passed on before their chunk's signature is checked, so that no chunk is buffered.
    """

    def __init__(
        self, size: int, announced: Collection[str], signer: Signer | None = None, seed: str = ""
    ) -> None:
        """`announced` names the trailers. With a `signer`, signatures chain on from `seed`."""
        self.trailers: dict[str, str] = {}
        self._unclaimed = size
        self._announced = announced
        self._signer = signer
        self._previous = seed
        self._offered = ""
        self._sha256 = hashlib.sha256()
        # The bytes left in the current chunk. At 0, its line end and a chunk header come next.
        self._left = 0
        self._in_chunk = False
        self._at_end = False
        self._rest = b""

    async def decode(self, source: AsyncIterator[Chunk]) -> AsyncIterator[Chunk]:
        async for data in source:
            for span in self._feed(memoryview(data)):
                yield span
        if not self._at_end or self._unclaimed:
            raise _incomplete("The body ends before x-amz-decoded-content-length is reached.")
        self._finish()

    def _feed(self, view: memoryview) -> Sequence[Chunk]:
        """Return the data as views of the input. Only the lines between them are copied."""
        place, found = 0, []
        while not self._at_end and place < len(view):
            if self._left:
                found.append(span := view[place : place + self._left])
                place, self._left = place + len(span), self._left - len(span)
                if self._signer:
                    self._sha256.update(span)
            else:
                place += self._take_lines(view[place : place + _MAX_HEAD_BYTES])
        self._rest += view[place:]
        if len(self._rest) > _MAX_TRAILER_BYTES:
            raise _bad_trailer(f"Trailers have at most {_MAX_TRAILER_BYTES:,} bytes.")
        return [b"".join(found)] if len(found) > 2 + len(view) // _SMALL_CHUNK_BYTES else found

    def _take_lines(self, view: memoryview) -> int:
        """Read on to a chunk's data, and return how much of `view` that took."""
        text = self._rest + view
        if self._in_chunk and len(text) >= len(_LINE_END):
            if not text.startswith(_LINE_END):
                raise _incomplete("A chunk is not as long as its head says.")
            self._end_chunk()
            text = text[len(_LINE_END) :]
        if not self._in_chunk:
            if head := _HEAD.match(text):
                self._rest = b""
                self._begin_chunk(int(head[1], 16), head[2])
                return len(view) - (len(text) - head.end())
            if len(text) > _MAX_HEAD_BYTES or b"\n" in text:
                raise _incomplete("A chunk's head is not its size in hex digits.")
        self._rest = text
        return len(view)

    def _begin_chunk(self, size: int, signature: bytes | None) -> None:
        if size > self._unclaimed:
            raise _incomplete("The body is longer than x-amz-decoded-content-length.")
        self._unclaimed -= size
        self._left, self._in_chunk, self._offered = size, True, (signature or b"").decode()
        if not size:
            self._end_chunk()
            self._at_end = True

    def _end_chunk(self) -> None:
        self._in_chunk = False
        if signer := self._signer:
            text = signer.text_for_chunk(self._previous, self._sha256.hexdigest())
            if not signatures.is_same(self._offered, signer.sign(text)):
                raise signatures.mismatch("a chunk", StringToSign=text)
            self._previous, self._sha256 = self._offered, hashlib.sha256()

    def _finish(self) -> None:
        # Clients differ in their line ends here, and in their blank lines.
        for line in filter(None, map(str.strip, self._rest.decode("latin-1").split("\n"))):
            name, colon, value = line.partition(":")
            if not colon or name.lower() in self.trailers:
                raise _bad_trailer("Each trailer is NAME:VALUE, and comes once.")
            self.trailers[name.lower()] = value.strip()
        signer = self._signer if self._announced else None
        offered = self.trailers.pop(_TRAILER_SIGNATURE, "") if signer else ""
        if self.trailers.keys() != set(self._announced):
            raise _bad_trailer("The trailers are not those that x-amz-trailer names.")
        if signer:
            lines = "".join(f"{name}:{value}\n" for name, value in sorted(self.trailers.items()))
            sha256 = hashlib.sha256(lines.encode("latin-1")).hexdigest()
            text = signer.text_for_trailer(self._previous, sha256)
            if not signatures.is_same(offered, signer.sign(text)):
                raise signatures.mismatch("the trailers", StringToSign=text)


def _incomplete(cause: str) -> S3Error:
    return S3Error("IncompleteBody", f"{cause} Nothing was stored.")


def _bad_trailer(cause: str) -> S3Error:
    return S3Error("MalformedTrailerError", f"{cause} Nothing was stored.")
