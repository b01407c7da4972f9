"""The two forms in which a user's code is stored: a definition, and each piece's label."""

import base64
import io
import struct
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from fullrank import InvalidCodeError
from fullrank.codes.own import code as stored
from fullrank.codes.own.code import code_labelled, load
from fullrank.codes.own.design import read_code
from fullrank.errors import NewerFormatError
from fullrank.pieces.folder import FolderDecoder, encode_to_folder
from tests.storage.codes.own.support import PARITY, code_of, file_like
from tests.storage.codes.support import sample_bytes

# As release 0.1 wrote them.
LABEL = "own-golden:eNpjZ2BhYGRgZGQAAkZGRiYWDgABGgAg"
DEFINITION = base64.b64decode(
    "AYOlbGFiZWzZK293bi1nb2xkZW46ZU5waloyQmhZR1JnWkdRQUFrWkdSaVlXRGdBQkdnQWelb3JkZXKXAAECAwQFBqdz"
    "Y2hlbWVzl4OkbG9zdAKmcmVjaXBlxA14nGNgYGAEQgAADQADpWdpdmVuw4OkbG9zdACmcmVjaXBlxA14nGNgZGAAIgAA"
    "EAADpWdpdmVuwoOkbG9zdAGmcmVjaXBlxA94nGNkYGBgZGAAAAARAAOlZ2l2ZW7Cg6Rsb3N0AqZyZWNpcGXEDXicY2Bg"
    "YARCAAANAAOlZ2l2ZW7Cg6Rsb3N0A6ZyZWNpcGXEDXicY2BgZAAiAAAOAAOlZ2l2ZW7Cg6Rsb3N0BKZyZWNpcGXEDHic"
    "Y2RkAAEAABQAA6VnaXZlbsKDpGxvc3QFpnJlY2lwZcQPeJxjYGBkZGBgAAAAEAADpWdpdmVuwg=="
)


def label(n, k, alpha, parity):
    plain = struct.pack("<HHH", n, k, alpha) + bytes(parity)
    return "own-x:" + base64.b64encode(zlib.compress(plain)).decode()


def test_a_released_label_and_definition_still_give_their_code():
    for code in (code_labelled(LABEL, 1), load(DEFINITION)):
        assert (code.name, code.digest) == ("own-golden", "8908aca8fd6e591590ce035a89a723cf")
        assert code.encode(bytes([1, 2, 3, 4]))[4:] == [b"\3", b"\7", bytes([1 ^ 4 ^ 12 ^ 32])]
    assert [helper.index for helper in load(DEFINITION).plan_repair([2]).helpers] == [3, 5]


def test_a_label_is_as_the_manual_describes_it():
    parity = np.array(PARITY, dtype=np.uint8)
    assert code_labelled(label(7, 4, 1, parity), 1).digest == code_of(parity=parity).digest


def test_a_definition_keeps_the_repairs_so_that_nothing_is_searched_again(monkeypatch):
    code, _ = read_code(file_like("msr-4-2"))
    monkeypatch.delattr("fullrank.codes.own.code.search")
    assert load(code.definition) == code
    assert load(code.definition).plan_repair([3]).traffic == 2.5


def test_callers_that_load_a_code_together_share_one_analysis(monkeypatch):
    definition, surveys = code_of(parity=PARITY, name="crowded").definition, []
    make, survey, together = stored.OwnCode, stored.survey, threading.Barrier(3, timeout=30)
    monkeypatch.setattr(stored, "OwnCode", lambda fields: (together.wait(), make(fields))[1])
    monkeypatch.setattr(stored, "survey", lambda *code: surveys.append(code) or survey(*code))
    with ThreadPoolExecutor(3) as threads:
        assert [code.survives() for code in threads.map(load, [definition] * 3)] == [2] * 3
    assert len(surveys) == 1


@pytest.mark.parametrize(("n", "k", "alpha"), [(48, 43, 1), (64, 60, 3), (64, 61, 4), (4, 1, 64)])
def test_a_label_at_the_limits_of_release_0_1_still_opens(n, k, alpha):
    assert code_labelled(label(n, k, alpha, bytes((n - k) * k * alpha**2)), 1).n == n


def test_codes_of_one_name_are_told_apart_by_their_matrices():
    assert len({code_of(parity=[[1, x]]) for x in (1, 2, 2)}) == 2


def test_only_a_wide_code_has_the_version_that_release_0_1_refuses():
    narrow, wide = code_of(parity=[[1] * 63]), code_of(parity=[[1] * 64])
    assert (narrow.version, narrow.definition[0], wide.version, wide.definition[0]) == (1, 1, 2, 2)
    assert load(DEFINITION).definition == DEFINITION
    assert code_labelled(wide.label, 2).digest == wide.digest
    with pytest.raises(InvalidCodeError, match="no version 2"):
        code_labelled(narrow.label, 2)


def test_later_versions_are_refused():
    with pytest.raises(NewerFormatError):
        load(b"\3" + DEFINITION[1:])
    with pytest.raises(NewerFormatError, match="own-golden"):
        code_labelled(LABEL, 3)


@pytest.mark.parametrize(
    "text", ["own-x", "own-x:!", LABEL[:-12], label(3, 2, 1, [1]), label(40, 20, 1, [1] * 400)]
)
def test_a_label_that_no_release_wrote_is_refused(text):
    with pytest.raises(InvalidCodeError):
        code_labelled(text, 1)


def test_the_pieces_of_the_densest_code_decode_with_nothing_else(tmp_path):
    parity = np.frombuffer(sample_bytes(128 * 128), np.uint8).reshape(128, 128)
    code = code_labelled(label(4, 2, 64, parity), 1)
    paths = encode_to_folder(io.BytesIO(sample_bytes(5000)), tmp_path, code).pieces
    paths[0].unlink()
    with closing(FolderDecoder(tmp_path)) as decoder:
        assert b"".join(decoder.chunks()) == sample_bytes(5000)
