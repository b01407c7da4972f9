"""Sealing access keys' secrets, so that a node's disk or a catalog alone opens nothing.

A key has one seal for each cluster secret in use, so gateways that are at different steps of a
change of the secret can all open it.

An operator may have chosen a secret that can be guessed. So whatever is stored beside a seal takes
a run of scrypt to check against a guess: a seal names its secret by a label that comes from scrypt
too, and never by the fingerprint, which is quick to compute.
"""

import asyncio
import hashlib
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from msgspec import msgpack

from fullrank_gateway.catalog.namespace.entries import AccessKey, Seal, SealedKey, StoredKey
from fullrank_node.protocol.access import Access
from fullrank_runtime.threads import in_thread

# These belong to the record's version. A run takes 16 MiB.
_SCRYPT = {"n": 1 << 14, "r": 8, "p": 2}
_KEY_BYTES = 32
_LABEL_BYTES = 8
_NONCE_BYTES = 12


@dataclass(frozen=True)
class Sealer:
    # Of the secrets that the process holds.
    labels: frozenset[str]
    # By label. Those of secrets that it has held open seals too, but make none.
    ciphers: Mapping[str, AESGCM]

    def seal(self, key: AccessKey, keeping: Iterable[Seal] = ()) -> SealedKey:
        """Seal it under each secret. `keeping` has seals of this key that stay as they are."""
        seals = {seal.label: seal for seal in keeping}
        for label in self.labels:
            if label not in seals or self._opened(seals[label], key) != key.secret:
                nonce = secrets.token_bytes(_NONCE_BYTES)
                box = self.ciphers[label].encrypt(nonce, key.secret.encode(), _rights(key))
                seals[label] = Seal(label, nonce, box)
        in_order = tuple(seals[label] for label in sorted(seals))
        return SealedKey(key.id, in_order, key.name, key.read_only, key.buckets, key.created)

    def open(self, key: StoredKey) -> AccessKey | None:
        """Return None if no secret at hand opens it, or if its rights have been altered."""
        if isinstance(key, AccessKey):
            return key
        for seal in key.seals:
            if secret := self._opened(seal, key):
                return AccessKey(key.id, secret, key.name, key.read_only, key.buckets, key.created)
        return None

    def _opened(self, seal: Seal, key: StoredKey) -> str | None:
        if cipher := self.ciphers.get(seal.label):
            try:
                return cipher.decrypt(seal.nonce, seal.box, _rights(key)).decode()
            except (InvalidTag, ValueError):
                pass
        return None


class Keyring:
    """Follows the cluster secrets. Nothing is derived from them before it is needed."""

    def __init__(self, access: Access, cluster: str) -> None:
        self.access = access
        self._cluster = cluster
        self._secrets: tuple[str, ...] = ()
        self._sealer = Sealer(frozenset(), {})
        self._deriving = asyncio.Lock()

    async def sealer(self) -> Sealer:
        while self._secrets != self.access.secrets:
            async with self._deriving:
                if self._secrets != (held := self.access.secrets):
                    ciphers = {}
                    for secret in held:
                        label, cipher = await in_thread(_derive, secret, self._cluster)
                        ciphers[label] = cipher
                    # So that a secret which is replaced in one step breaks no key.
                    self._sealer = Sealer(frozenset(ciphers), {**self._sealer.ciphers, **ciphers})
                    self._secrets = held
        return self._sealer


def seals_of(key: StoredKey) -> tuple[Seal, ...]:
    return key.seals if isinstance(key, SealedKey) else ()


@lru_cache(16)
def _derive(secret: str, cluster: str) -> tuple[str, AESGCM]:
    salt = f"fullrank access keys {cluster}".encode()
    derived = hashlib.scrypt(secret.encode(), salt=salt, dklen=_KEY_BYTES + _LABEL_BYTES, **_SCRYPT)
    return derived[_KEY_BYTES:].hex(), AESGCM(derived[:_KEY_BYTES])


def _rights(key: StoredKey) -> bytes:
    """What a seal is bound to, so that it cannot be moved to a key that may do more."""
    return msgpack.encode((key.id, key.name, key.read_only, key.buckets, key.created))
