"""Experiments on 802.11ad packets."""

import numpy as np
import pytest
from sionna.phy import config

import sionna_qadc as qadc
from sionna_qadc.sweep.experiment.attachments import Attachments
from sionna_qadc.sweep.experiment.reading import read_experiment
from sionna_qadc.sweep.simulation import seeds
from sionna_qadc.sweep.simulation.packets import PacketSimulator

TEXT = """
kind = "packets"
ebno_db = [-1.5]
stop = { max_frames = 4, batch_size = 4 }
link = { length = 40, mcs = 3, ebno_convention = "chip", carrier_offset = "1 MHz" }

[[receiver]]
detector = "linear"
adc = 2
"""


def test_counts_are_those_of_the_link_built_by_hand(tmp_path, write, no_plots, capsys):
    (row,) = qadc.run_experiment(write(TEXT), tmp_path / "out")
    options = {"receiver": "linear", "carrier_offset": 1e6, "ebno_convention": "chip"}
    link = qadc.DMGLink(None, qadc.LowResADC(2), 3, 40, **options)
    config.seed = seeds.frame_seed(1, 0)
    wrong = np.not_equal(*link(4, -1.5))
    assert (row.receiver, row.bits) == ("MCS 3, Linear, 2-bit", 4 * 320)
    assert (row.frame_errors, row.bit_errors) == (wrong.any(1).sum(), wrong.sum())
    assert row.bit_errors and "SNR per chip, in dB" in capsys.readouterr().out


def test_a_receiver_overrides_the_link(write):
    own = """
    [[receiver]]
    detector = "qep"
    adc = [1, 1, 3]
    mcs = [2, 6]
    length = 9
    samples_per_chip = 2
    phase_noise = true
    iq_imbalance = [1, 5]
    """
    text = 'channel = { model = "exponential-pdp", num_rx_ant = 3 }' + TEXT + own
    links = PacketSimulator(read_experiment(write(text)), Attachments()).links
    assert [(each.mcs, each.length) for each in links.values()] == [(3, 40), (2, 9), (6, 9)]
    last = links["MCS 6, Q-EP, 2x1-bit + 1x3-bit"]
    expected = {"samples_per_chip": 2, "phase_noise": True, "carrier_offset": 1e6}
    assert last.arguments().items() >= expected.items()
    assert (last.adc.num_bits, last.channel.bandwidth) == ((1, 1, 3), 1.76e9)
    assert tuple(last.arguments()["iq_imbalance"]) == pytest.approx((1, 5))
