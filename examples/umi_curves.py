"""Coded curves of a UMi uplink, 4 users to 16 antennas, with Sionna's receiver and with ours."""

from functools import partial

import numpy as np
import tensorflow as tf
from sionna.phy import channel, fec, mapping, mimo, ofdm, utils
from sionna.phy.channel import tr38901

import sionna_qadc as qadc


def theirs(adc, grid):
    """LS and LMMSE, told of the ADC's gain and distortion as by a careful user."""
    estimator = ofdm.LSChannelEstimator(grid, "lin")
    streams = mimo.StreamManagement(np.ones([1, grid.num_tx], int), 1)
    detector = ofdm.LinearDetector("lmmse", "bit", "app", grid, streams, "qam", 4)
    gain, distortion = qadc.LowResADC(adc.num_bits).bussgang(1.0)[:2] if adc else (1.0, 0.0)

    def receive(y, no):
        power = tf.reduce_mean(tf.abs(y) ** 2, [3, 4]) / (gain**2 + distortion)
        no = gain**2 * no + distortion * power
        return detector(y, *estimator(y, no), no)

    return receive


def ours(adc, grid):
    estimator = qadc.ResourceGridEstimator(adc, grid)
    detector = qadc.ResourceGridDetector(
        adc, "qam", 4, resource_grid=grid, estimated_from_y=False, refine_channel=True
    )
    return lambda y, no: detector(y, *estimator(y, no), no)


def uplink(receiver, adc_bits, slots=16):
    """A link whose frames are the 4 users' codewords of so many slots."""
    grid = ofdm.ResourceGrid(14, 48, 30e3, 4, 1, 0, (0, 0), False, "kronecker", [2, 11])
    arrays = (
        tr38901.Antenna("single", "V", "omni", 3.5e9),
        tr38901.PanelArray(4, 2, "dual", "cross", "38.901", 3.5e9),
    )
    model = tr38901.UMi(3.5e9, "low", *arrays, "uplink", False, False)
    air = channel.OFDMChannel(model, grid)
    code = qadc.LDPC5GCode(2 * int(grid.num_data_symbols), 4 * int(grid.num_data_symbols))
    interleaver = fec.interleaving.RowColumnInterleaver(code.n // 4)
    deinterleaver = fec.interleaving.Deinterleaver(interleaver)
    source, mapper = mapping.BinarySource(), mapping.Mapper("qam", 4)
    adc = qadc.LowResADC(adc_bits, auto_range=True) if adc_bits else None
    place, quantize = ofdm.ResourceGridMapper(grid), qadc.ResourceGridADC(adc)
    receive = receiver(adc, grid)

    def link(batch_size, ebno_db):
        speeds = {"min_ut_velocity": 3.0, "max_ut_velocity": 3.0}
        model.set_topology(*channel.gen_single_sector_topology(slots, 4, "umi", **speeds))
        no = utils.ebnodb2no(ebno_db, 4, 0.5, grid)
        bits = source([slots, 4, 1, code.k])
        y = quantize(air(place(mapper(interleaver(code(bits)))), no))
        bits_hat = code.decode(deinterleaver(receive(y, no)))
        return tf.reshape(bits, [batch_size, -1]), tf.reshape(bits_hat, [batch_size, -1])

    return link


if __name__ == "__main__":
    links = {
        f"{name}, {f'{bits}-bit' if bits else 'unquantized'}": partial(uplink, receiver, bits)
        for name, receiver in {"Sionna's LS + LMMSE": theirs, "sionna-qadc": ours}.items()
        for bits in (None, 3, 2)
    }
    limits = {"batch_size": 64, "max_frames": 768, "target_errors": 200}
    qadc.sweep_links(links, range(-4, 17, 4), "results/umi", **limits)
