"""RFC 2047's encoded words, in which S3 takes and gives metadata that is not ASCII."""

import base64
import binascii
import re

_WORD = re.compile(r"=\?(utf-8|iso-8859-1|us-ascii)\?([bq])\?([!->@-~]*)\?=", re.IGNORECASE)
_NEEDS_QUOTING = re.compile(rb"[^ -~]|[=?_]")


def encode(text: str) -> str:
    if text.isascii():
        return text
    if not text.isprintable():
        return f"=?UTF-8?B?{base64.b64encode(text.encode()).decode()}?="
    quoted = _NEEDS_QUOTING.sub(lambda match: b"=%02X" % ord(match[0]), text.encode())
    return f"=?UTF-8?Q?{quoted.decode().replace(' ', '_')}?="


def decode(value: str) -> str:
    """Return `value` as it is unless it is all words, of a text that a header could hold."""
    try:
        text = "".join(map(_decode_word, value.split()))
    except ValueError:
        return value
    return text if text.isprintable() and text == text.strip() else value


def _decode_word(word: str) -> str:
    if not (match := _WORD.fullmatch(word)):
        raise ValueError("not an encoded word")
    charset, method, content = match.groups()
    if method.lower() == "b":
        return base64.b64decode(content, validate=True).decode(charset)
    return binascii.a2b_qp(content, header=True).decode(charset)
