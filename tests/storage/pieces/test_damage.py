import pytest
from msgspec.structs import replace

from fullrank.errors import DamagedPieceError, NewerFormatError
from fullrank.pieces import PieceReader, Span
from tests.storage.codes.support import sample_bytes
from tests.storage.pieces.support import (
    blocks_of,
    flipped,
    narrow,
    opened,
    resealed,
    sealed,
    store,
)

CODE = "msr-2-2"
# Two stripes in which a piece has four blocks, then one in which four rows of 3 bytes are one.
DATA = sample_bytes(2 * 4096 + 20)
PAYLOAD, BLOCKS = 2 * 2048 + 12, 9
DESCRIPTOR = PAYLOAD + 8 * BLOCKS
PIECES = store(CODE, DATA, narrow(CODE))
PIECE = PIECES[1]


def with_block(piece, place, donor, donor_place):
    """Copy a block together with its checksum, as a misdirected write might."""
    changed = bytearray(piece)
    for base, size in ((0, 512), (PAYLOAD, 8)):
        to, source = base + size * place, base + size * donor_place
        changed[to : to + size] = donor[source : source + size]
    assert changed != piece
    return bytes(changed)


def bad_blocks(piece):
    reader = opened(piece)
    places = [(Span(stripe, 1, 512), [row]) for stripe in (0, 1) for row in range(4)]
    bad = []
    for place, (span, rows) in enumerate([*places, (Span(2, 1, 3), range(4))]):
        blocks = blocks_of(reader, span, rows)
        try:
            blocks.verify(reader.read(blocks))
        except DamagedPieceError:
            bad.append(place)
    return bad


def test_a_sound_piece_has_no_bad_block():
    opened(PIECE).verify()
    assert bad_blocks(PIECE) == []


@pytest.mark.parametrize("place", range(BLOCKS))
def test_a_flipped_bit_in_a_block_or_its_checksum_spoils_that_block_alone(place):
    for offset in (512 * place, min(512 * place + 511, PAYLOAD - 1), PAYLOAD + 8 * place):
        assert bad_blocks(flipped(PIECE, offset)) == [place]
        with pytest.raises(DamagedPieceError, match="bad block"):
            opened(flipped(PIECE, offset)).verify()


def test_swapped_blocks_fail_though_their_checksums_moved_with_them():
    assert bad_blocks(with_block(with_block(PIECE, 1, PIECE, 6), 6, PIECE, 1)) == [1, 6]


def test_a_block_from_another_piece_fails():
    assert bad_blocks(with_block(PIECE, 2, PIECES[0], 2)) == [2]


def test_a_block_from_another_extent_fails_even_with_the_same_bytes():
    other = store(CODE, DATA, narrow(CODE), extent="ab" * 16)[1]
    assert other[:PAYLOAD] == PIECE[:PAYLOAD]
    assert bad_blocks(with_block(PIECE, 2, other, 2)) == [2]


def test_blocks_cut_short_on_the_way_fail():
    reader = opened(PIECE)
    blocks = blocks_of(reader, Span(0, 2, 512), [1, 3])
    with pytest.raises(DamagedPieceError, match="cut short"):
        blocks.verify(reader.read(blocks)[:-1])


def test_a_piece_refuses_to_stand_in_for_another():
    reader = opened(PIECE)
    with pytest.raises(DamagedPieceError, match="holds piece 1"):
        reader.read(replace(blocks_of(reader, Span(0, 1, 512), [0]), index=2))


def test_a_flipped_bit_anywhere_in_the_descriptor_is_damage_and_never_a_new_version():
    for offset in range(DESCRIPTOR, len(PIECE)):
        with pytest.raises(DamagedPieceError, match="the piece"):
            opened(flipped(PIECE, offset))


def test_a_piece_cut_anywhere_at_either_end_is_refused():
    for cut in range(1, len(PIECE) + 1):
        for rest in (PIECE[:-cut], PIECE[cut:]):
            with pytest.raises(DamagedPieceError):
                opened(rest)


def test_a_piece_that_lost_a_block_or_gained_a_byte_is_refused():
    for changed in (PIECE[:512] + PIECE[1024:], b"x" + PIECE):
        with pytest.raises(DamagedPieceError, match="length"):
            opened(changed)


def test_a_file_cut_short_after_it_was_opened_fails(tmp_path):
    path = tmp_path / "piece"
    path.write_bytes(PIECE)
    with PieceReader.of_file(path, "the piece") as reader:
        path.write_bytes(PIECE[:1000])
        with pytest.raises(DamagedPieceError, match="cut short"):
            reader.verify()


def test_the_descriptor_of_another_piece_spoils_every_block():
    assert bad_blocks(PIECE[:DESCRIPTOR] + PIECES[2][DESCRIPTOR:]) == list(range(BLOCKS))


def test_sound_blocks_under_the_wrong_digest_fail():
    with pytest.raises(DamagedPieceError, match="digest"):
        opened(resealed(PIECE, piece_digest=bytes(32))).verify()


@pytest.mark.parametrize(
    "piece",
    [resealed(PIECE, index=4), resealed(PIECE, 0), sealed(b"", b"short"), sealed(b"", bytes(111))],
    ids=["index", "version", "short", "zeros"],
)
def test_an_impossible_descriptor_is_damage_though_its_checksum_holds(piece):
    with pytest.raises(DamagedPieceError, match="impossible"):
        opened(piece)


def test_a_newer_version_is_refused_whatever_its_descriptor_holds():
    with pytest.raises(NewerFormatError, match=r"the piece has format version 2.*up to 1.*Upgrade"):
        opened(sealed(b"payload", b"another layout", version=2))
