"""Runs a coded link with 2-bit ADCs over a street that Sionna RT ray-traces at 28 GHz.

Without a GPU, Sionna RT needs LLVM (on Debian or Ubuntu: apt-get install llvm).
"""

import tempfile
from pathlib import Path

import numpy as np
from sionna import rt
from sionna.phy import config
from sionna.phy.utils import sim_ber

import sionna_qadc as qadc

scene = rt.load_scene(rt.scene.simple_street_canyon)
scene.frequency = 28e9
scene.tx_array = rt.PlanarArray(num_rows=2, num_cols=2, pattern="iso", polarization="V")
scene.rx_array = rt.PlanarArray(num_rows=4, num_cols=4, pattern="iso", polarization="V")
scene.add(rt.Transmitter("lamp post", position=[-45, 3, 6]))
for number, x in enumerate(np.linspace(-30, 45, 16).tolist()):
    scene.add(rt.Receiver(f"position {number}", position=[x, -2, 1.5]))

paths = rt.PathSolver()(scene, max_depth=3, samples_per_src=20_000, seed=1)
a, tau = paths.cir(normalize_delays=True, out_type="numpy")

with tempfile.TemporaryDirectory() as folder:
    file = Path(folder, "street.npz")  # an experiment file can name it too
    np.savez(file, a=a, tau=tau)
    street = qadc.load_channel(file)  # each receiver's position is one frame

config.seed = 1
model = qadc.AnalogBeamformer(street, num_tx_rf=1, num_rx_rf=4)
channel = qadc.SparseISIChannel(model, bandwidth=1e9, normalize=True)
print(f"{len(a)} positions, up to {a.shape[-2]} paths, {channel.num_taps} taps")

adc = qadc.LowResADC(num_bits=2)
link = qadc.SingleCarrierLink(channel, adc, qadc.QEPDetector(adc, "pam", 1), qadc.IEEE80211adCode())
ber, fer = sim_ber(link, [-7.0, -3.0, 1.0], batch_size=32, max_mc_iter=1, early_stop=False)
