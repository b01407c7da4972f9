"""REST's form: the fields `key` and `code`, then one file."""

from collections.abc import AsyncIterator

from fullrank_gateway.api.form_data import FormReader, Part, boundary_in
from fullrank_gateway.api.requests import text
from fullrank_gateway.errors import BadRequestError, TooLargeError
from fullrank_gateway.objects.write.body import Body

SCHEMA = {
    "type": "object",
    # In this order, since the file must come last.
    "properties": {
        "key": {"type": "string", "description": "By default the file's name", "default": ""},
        "code": {"type": "string", "description": "It overrides the query's code", "default": ""},
        "file": {"type": "string", "format": "binary"},
    },
    "required": ["file"],
}

_FIELDS = ("key", "code")
_MAX_BYTES_BEFORE_FILE = 64 << 10


class Form:
    """Call `open`, then read `content`."""

    def __init__(self, content_type: str, body: Body) -> None:
        if (boundary := boundary_in(content_type)) is None:
            raise BadRequestError(
                "POST takes multipart/form-data, as from `curl -F file=@NAME`. "
                "Send a raw body with PUT."
            )
        self.fields: dict[str, str] = {}
        self.filename = ""
        self.content_type = ""
        self._reader = FormReader(boundary, body)

    async def open(self) -> None:
        """Read up to the start of the file."""
        values: dict[str, bytearray] = {}
        value, size = bytearray(), 0
        while (event := await self._reader.next()) is not None:
            if not isinstance(event, Part):
                value += event
                if (size := size + len(event)) > _MAX_BYTES_BEFORE_FILE:
                    raise TooLargeError("A form's fields have at most 64 KiB.")
            elif event.filename == "":
                # What a browser sends when no file was chosen, which must not empty a stored one.
                break
            elif event.filename is not None:
                self.filename, self.content_type = event.filename, event.content_type
                self.fields = {name: text(raw, f"The field {name}") for name, raw in values.items()}
                return
            elif event.name in _FIELDS and event.name not in values:
                value = values[event.name] = bytearray()
            else:
                raise BadRequestError(
                    f"The form has a field {event.name[:80]!r} that is no file. It may have "
                    "`key` and `code` once each, then one file, as from `curl -F file=@NAME`."
                )
        raise BadRequestError("The form holds no file. Send one, as with `curl -F file=@NAME`.")

    async def content(self) -> AsyncIterator[bytes]:
        while (event := await self._reader.next()) is not None:
            if isinstance(event, Part):
                raise BadRequestError(
                    f"The form's part {event.name[:80]!r} follows its file. Send fields first, "
                    "and one file in each request. Nothing was stored."
                )
            yield event
