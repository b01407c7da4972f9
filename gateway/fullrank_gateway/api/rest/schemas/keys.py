"""Access keys."""

from pydantic import BaseModel, Field

from fullrank_gateway.api.rest.schemas import Time, example, timestamp
from fullrank_gateway.catalog.namespace import entries

_KEY = {
    "id": example.KEY_ID,
    "access_key": example.KEY_ID,
    "name": "backups",
    "read_only": False,
    "buckets": ["archive"],
    "created": example.TIME,
    "needs_replacement": False,
}


class Key(BaseModel):
    id: str
    access_key: str = Field(description="The id, by its name in S3")
    name: str = Field(description="Says what it is for, and may be empty")
    read_only: bool = Field(description="If true, it changes nothing")
    buckets: list[str] = Field(description="Those that it opens; empty for all")
    created: Time
    needs_replacement: bool = Field(description="No cluster secret of this gateway opens it")

    @staticmethod
    def of(key: entries.StoredKey, *, is_usable: bool) -> "Key":
        return Key(
            id=key.id,
            access_key=key.id,
            name=key.name,
            read_only=key.read_only,
            buckets=list(key.buckets),
            created=timestamp(key.created),
            needs_replacement=not is_usable,
        )


class NewKey(Key):
    model_config = example.config(
        _KEY | {"secret_key": "5e" * 20, "token": f"{example.KEY_ID}.{'7c' * 20}"}
    )

    secret_key: str = Field(description="For S3")
    token: str = Field(description="For REST")


class Keys(BaseModel):
    model_config = example.config({"keys": [_KEY]})

    keys: list[Key]
