import hashlib

import keras
import numpy as np
import pytest
import tensorflow as tf

from sionna_qadc import DMGTransmitter
from sionna_qadc.dmg.format.fields import payload_field, scrambler
from sionna_qadc.dmg.format.header import Header
from sionna_qadc.dmg.format.preamble import GA128, GB128, GUARD

# Of independent transmitters: MCS, bytes, seed, chips, and the SHA-256 of the chips in thousandths.
VECTORS = [
    (1, 43, 1, 6976, "d21cd22c1b3380e1c23a70904fa0234f898963c51de304efd58279b6c2975192"),
    (9, 101, 92, 5440, "5e15893d090072aa0b9eea1a4df3b5c5140808970e0c61b7349b1962ae636070"),
    (11, 301, 66, 5952, "1b415d0534be188d8f50a67471dd9f78c19257c22d2e9918fcc2cdbd1a2c0868"),
]


def as_hex(bits):
    return np.packbits(bits).tobytes().hex().upper()


def counting(length):
    return np.unpackbits(np.arange(length).astype(np.uint8), bitorder="little")[None]


@pytest.mark.parametrize(("mcs", "length", "seed", "chips", "digest"), VECTORS)
def test_packets_match_the_check_vectors(mcs, length, seed, chips, digest):
    x = DMGTransmitter(mcs, length, seed)(counting(length)).numpy()
    assert x.shape == (1, 1, 1, chips)
    rails = np.round(1000 * x.view(np.float32)).astype("<i2")
    assert hashlib.sha256(rails.tobytes()).hexdigest() == digest


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        (Header(1, 1, 43), "810D400000002F89"),
        (Header(92, 9, 101), "3B2A600000000A09"),
        (Header(66, 11, 301), "43AB4800000078DB"),
        (Header(66, 2, 1000), "42817C0000009579"),
    ],
)
def test_headers_match_and_the_crc_finds_any_wrong_bit(header, expected):
    bits = header.bits()
    assert as_hex(bits) == expected
    assert Header.from_bits(bits) == header
    assert not any(Header.from_bits(bits ^ flip) for flip in np.eye(64, dtype=np.uint8))


def test_the_sequences_are_the_standards():
    assert as_hex(GA128 > 0) == "C059CF563FA6CF56C059CF56C05930A9"
    assert as_hex(GB128 > 0) == "3FA630A9C05930A9C059CF56C05930A9"
    assert as_hex(GUARD > 0) == "28D8282728D8D7D8"
    assert as_hex(scrambler(127, 16)) == "0EF2"
    assert as_hex(scrambler(66, 16)) == "AFA5"


@pytest.mark.parametrize("mcs", [1, 5, 7, 12])
def test_a_payload_in_parts_is_the_whole(mcs):
    header = Header(5, mcs, 2345)
    whole = payload_field(header)
    parts = [payload_field(header, first, first + 6) for first in range(0, header.blocks, 6)]
    for name in ("carried", "scrambling", "flips"):
        joined = np.concatenate([getattr(part, name) for part in parts])
        np.testing.assert_array_equal(joined, getattr(whole, name))


def test_a_stored_transmitter_sends_the_same_in_a_graph_of_unknown_batch():
    transmitter, bits = DMGTransmitter(11, 30, 7), np.repeat(counting(30), 3, 0)
    copy = keras.saving.deserialize_keras_object(keras.saving.serialize_keras_object(transmitter))
    graph = tf.function(copy, input_signature=[tf.TensorSpec([None, 240])])
    np.testing.assert_array_equal(graph(bits.astype(np.float32)), transmitter(bits))


@pytest.mark.parametrize(
    ("arguments", "bits", "cause"),
    [
        ({"mcs": 13}, None, "`mcs` must be a whole number from 1 to 12"),
        ({"length": 2**18}, None, "`length`"),
        ({"scrambler_seed": 0}, None, "`scrambler_seed`"),
        ({"length": 2}, np.zeros([1, 2]), r"\[batch, 16\]"),
        ({"length": 2}, np.arange(16)[None], "zeros and ones"),
    ],
)
def test_bad_input_is_named(arguments, bits, cause):
    with pytest.raises(ValueError, match=cause):
        DMGTransmitter(**arguments)(bits)
