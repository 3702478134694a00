"""Runs a coded link with 2-bit ADCs over a channel from a file.

python examples/measured_channel.py                                # writes a file of its own
python examples/measured_channel.py paths.csv
python examples/measured_channel.py ctf.mat --axes "rx tx freq" --sample-rate 10.01e9
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
from sionna.phy import config
from sionna.phy.utils import sim_ber

import sionna_qadc as qadc

BANDWIDTH = 1.76e9  # the symbol rate of IEEE 802.11ad


def synthetic_sounding(folder: Path) -> Path:
    """A network analyser's sweep of 55 to 65 GHz: 20 positions, 2 antennas, 3 paths."""
    rng = np.random.default_rng(1)
    frequencies = np.linspace(55e9, 65e9, 1001)
    delays = np.cumsum(rng.uniform(2e-9, 8e-9, (20, 1, 3)), -1)
    gains = 1e-4 * np.array([1, 0.5, 0.3]) * np.exp(2j * np.pi * rng.random((20, 2, 3)))
    ctf = np.sum(gains[..., None] * np.exp(-2j * np.pi * delays[..., None] * frequencies), -2)
    scipy.io.savemat(folder / "sounding.mat", {"ctf": ctf, "f": frequencies})
    return folder / "sounding.mat"


parser = argparse.ArgumentParser(description="A coded link over a channel from a file.")
parser.add_argument("file", nargs="?", help="taps, paths or a frequency response")
parser.add_argument("--variable", help="the channel's name in the file")
parser.add_argument("--axes", help='its axes, such as "frame rx tx tap"')
parser.add_argument("--sample-rate", type=float, help="the rate of taps, or a response's band (Hz)")
parser.add_argument("--delays", help="the name of the paths' delays")
parser.add_argument("--center-frequency", type=float, help="what becomes the link's zero (Hz)")
options = parser.parse_args()

if options.file:
    model = qadc.load_channel(**vars(options))
else:
    with tempfile.TemporaryDirectory() as folder:
        file = synthetic_sounding(Path(folder))
        model = qadc.load_channel(file, axes="frame rx freq", center_frequency=60.48e9)

channel = qadc.SparseISIChannel(model, BANDWIDTH, normalize=True)
print(
    f"{model.num_frames} frame(s), {model.num_tx_ant} x {model.num_rx_ant} antennas, "
    f"{channel.num_taps} taps at {BANDWIDTH / 1e9} GHz"
)

config.seed = 1
adc = qadc.LowResADC(num_bits=2)
link = qadc.SingleCarrierLink(
    channel, adc, qadc.QEPDetector(adc, "pam", 1), qadc.IEEE80211adCode(), agc=qadc.AGC()
)
ber, fer = sim_ber(link, [-4.0, 0.0, 4.0], batch_size=32, max_mc_iter=1, early_stop=False)
