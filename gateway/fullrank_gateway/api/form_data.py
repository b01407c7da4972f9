"""multipart/form-data, read as a stream."""

import re
from collections import deque
from dataclasses import dataclass

from python_multipart import MultipartParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header

from fullrank_gateway.api.requests import text
from fullrank_gateway.errors import BadRequestError
from fullrank_gateway.objects.write.body import Body

# Reads start small and double within a part, so that a form of many parts is parsed a little at
# a time, and can be refused before it has cost much.
_FIRST_READ_BYTES = 4 << 10
_READ_BYTES = 256 << 10
# Input that gives no part and no data, such as what follows the last boundary.
_MAX_SKIPPED_BYTES = 1 << 20
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_UNENCODED = (b"", b"7bit", b"8bit", b"binary")
# How browsers and curl write these three inside a file's name.
_ESCAPES = {b"%22": b'"', b"%0D": b"\r", b"%0A": b"\n"}


class FormError(BadRequestError):
    """The body is not a form that can be read."""


@dataclass(frozen=True)
class Part:
    name: str
    filename: str | None
    content_type: str


def boundary_in(content_type: str) -> bytes | None:
    kind, options = parse_options_header(content_type)
    return (options.get(b"boundary") or None) if kind.strip() == b"multipart/form-data" else None


class FormReader:
    def __init__(self, boundary: bytes, body: Body, most_read: int = _READ_BYTES) -> None:
        self._body = body
        self._most_read = most_read
        self._events: deque[Part | bytes] = deque()
        self._complete = False
        self._read_bytes = _FIRST_READ_BYTES
        self._headers: list[list[bytes]] = []
        try:
            self._parser = MultipartParser(
                boundary,
                {
                    "on_part_begin": self._headers.clear,
                    "on_header_begin": lambda: self._headers.append([b"", b""]),
                    "on_header_field": lambda data, start, end: self._add(0, data[start:end]),
                    "on_header_value": lambda data, start, end: self._add(1, data[start:end]),
                    "on_headers_finished": self._begin_part,
                    "on_part_data": lambda data, start, end: self._events.append(data[start:end]),
                    "on_end": self._end,
                },
            )
        except FormParserError as error:
            raise FormError(f"The form cannot be read: {error}.") from None

    async def next(self) -> Part | bytes | None:
        """Return the start of a part, or some of its bytes, or None at the form's end."""
        skipped = 0
        while not self._events:
            if await self._body.ended():
                if not self._complete:
                    raise FormError("The form stopped short. Nothing was stored.")
                return None
            size = min(self._read_bytes, self._most_read)
            self._read_bytes = 2 * size
            if (skipped := skipped + size) > _MAX_SKIPPED_BYTES:
                raise FormError("The form has too much outside its parts. Nothing was stored.")
            try:
                self._parser.write(bytes(await self._body.read(size)))
            except FormParserError as error:
                raise FormError(f"The form cannot be read: {error}.") from None
        return self._events.popleft()

    def _add(self, place: int, data: bytes) -> None:
        self._headers[-1][place] += data

    def _begin_part(self) -> None:
        self._read_bytes = _FIRST_READ_BYTES
        headers = {name.lower(): value for name, value in self._headers}
        _, options = parse_options_header(headers.get(b"content-disposition"))
        if headers.get(b"content-transfer-encoding", b"").strip().lower() not in _UNENCODED:
            raise FormError("Send the form's parts with no Content-Transfer-Encoding.")
        filename = options.get(b"filename")
        for escape, letter in _ESCAPES.items():
            filename = filename and filename.replace(escape, letter)
        content_type = text(headers.get(b"content-type", b"").strip(), "The file's Content-Type")
        if _CONTROL.search(content_type):
            raise FormError("The file's Content-Type holds a control character.")
        self._events.append(
            Part(
                text(options.get(b"name", b""), "A field's name"),
                None if filename is None else text(filename, "The file's name"),
                content_type,
            )
        )

    def _end(self) -> None:
        self._complete = True
