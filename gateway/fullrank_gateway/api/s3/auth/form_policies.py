"""The signed policy that says what a form may upload."""

import base64
import json
import re
from collections.abc import Mapping
from datetime import datetime

from fullrank_gateway.api.s3.auth import signatures
from fullrank_gateway.api.s3.auth.authentication import find_key, find_signer, refuse_session_token
from fullrank_gateway.api.s3.errors import S3Error, invalid_argument
from fullrank_gateway.api.s3.payload import MAX_BYTES
from fullrank_gateway.api.services import Services
from fullrank_gateway.catalog.namespace.entries import AccessKey

_V4_FIELDS = ("x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-signature", "policy")
_V2_FIELDS = ("awsaccesskeyid", "signature", "policy")
# A policy must name every field but these.
_EXEMPT = (*_V2_FIELDS, "x-amz-signature")
# S3's reference departs from JSON in two escapes, and in a comma at the end of a list.
_STRING_OR_LAST_COMMA = re.compile(r'("(?:[^"\\]|\\.)*"?)|,(?=\s*\])', re.DOTALL)
_ESCAPE = re.compile(r"\\.")
_OWN_ESCAPES = {r"\$": "$", r"\v": r"\u000b"}


async def authenticate(services: Services, fields: Mapping[str, str]) -> AccessKey:
    """`fields` are the form's, by lower-case name."""
    refuse_session_token(fields)
    if not fields.keys().isdisjoint(("x-amz-algorithm", "x-amz-credential", "x-amz-signature")):
        algorithm, credential, date, offered, policy = _required(fields, _V4_FIELDS)
        if algorithm != signatures.ALGORITHM:
            raise invalid_argument("X-Amz-Algorithm", algorithm, f"Use {signatures.ALGORITHM}.")
        key, signer = await find_signer(services, credential, date, "InvalidArgument")
        expected = signer.sign(policy)
    elif not fields.keys().isdisjoint(("awsaccesskeyid", "signature")):
        name, offered, policy = _required(fields, _V2_FIELDS)
        key = await find_key(services, name)
        expected = signatures.sign_v2(key.secret, policy.encode())
    else:
        raise S3Error("AccessDenied", "A form needs a signed policy.")
    if not signatures.is_same(offered, expected):
        raise signatures.mismatch("the policy", AWSAccessKeyId=key.id, StringToSign=policy)
    return key


def enforce(fields: Mapping[str, str], now: float) -> tuple[int, int]:
    """Check the fields against their policy. Return the file's least and greatest size."""
    expiry, conditions = _parse_policy(fields["policy"])
    if now > expiry:
        raise _denied("It has expired.")
    least, most, covered = 0, MAX_BYTES, set(_EXEMPT)
    for condition in conditions:
        match _as_list(condition):
            case ["content-length-range", low, high]:
                least, most = max(least, _size(low)), min(most, _size(high))
            case ["eq" | "starts-with" as test, str(name), str(wanted)]:
                mark, name = name[:1], name[1:].lower()
                if mark != "$" or not _holds(test, name, fields.get(name, ""), wanted):
                    raise _denied(f"This does not hold: {json.dumps(condition)[:1000]}.")
                covered.add(name)
            case _:
                raise _invalid(f"This is no condition: {json.dumps(condition)[:200]}.")
    if extra := [name for name in fields.keys() - covered if not name.startswith("x-ignore-")]:
        raise _denied(f"It does not name the field {min(extra)[:80]!r}.")
    return least, most


def _parse_policy(encoded: str) -> tuple[float, list[object]]:
    try:
        match json.loads(_as_json(base64.b64decode(encoded).decode("utf-8-sig"))):
            case {"expiration": str(end), "conditions": list(conditions), **rest} if not rest:
                if end.endswith("Z") and conditions:
                    return datetime.fromisoformat(end).timestamp(), conditions
    except (ValueError, RecursionError):
        pass
    raise _invalid('It is base64 of JSON with "expiration", in UTC, and "conditions".')


def _as_json(policy: str) -> str:
    standard = _ESCAPE.sub(lambda match: _OWN_ESCAPES.get(match[0], match[0]), policy)
    return _STRING_OR_LAST_COMMA.sub(r"\1", standard)


def _as_list(condition: object) -> object:
    match condition:
        case dict() if len(condition) == 1:
            ((name, value),) = condition.items()
            return ["eq", f"${name}", value]
        case [str(test), *rest]:
            return [test.lower(), *rest]
    return condition


def _holds(test: str, name: str, value: str, wanted: str) -> bool:
    if test == "eq":
        return value == wanted
    # A browser takes the last of several types, so each must be allowed.
    values = value.split(",") if name == "content-type" else [value]
    return all((x.lstrip() if len(values) > 1 else x).startswith(wanted) for x in values)


def _size(value: object) -> int:
    text = str(value)
    if not (text.isascii() and text.isdecimal() and len(text) < 20):
        raise _invalid("content-length-range takes two numbers of bytes.")
    return int(text)


def _required(fields: Mapping[str, str], names: tuple[str, ...]) -> list[str]:
    for name in names:
        if name not in fields:
            raise invalid_argument(name, "", f"The form needs the field {name}, before its file.")
    return [fields[name] for name in names]


def _denied(cause: str) -> S3Error:
    return S3Error("AccessDenied", f"The policy does not allow this upload. {cause}")


def _invalid(cause: str) -> S3Error:
    return S3Error("InvalidPolicyDocument", f"The policy is not valid. {cause}")
