"""Experiments with real links."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from sionna.phy import config

import sionna_qadc as qadc
from sionna_qadc.sweep import launch
from sionna_qadc.sweep.counts import Point, Task
from sionna_qadc.sweep.experiment.attachments import Attachments
from sionna_qadc.sweep.experiment.reading import read_experiment
from sionna_qadc.sweep.simulation import draws, receivers, seeds
from sionna_qadc.sweep.simulation.channels import build_channel
from sionna_qadc.sweep.simulation.error_rates import ErrorRateSimulator
from tests.sweep.coins import counts_of

pytestmark = pytest.mark.usefixtures("no_plots")
STORED = Path(__file__).parents[2] / "fixtures" / "results_v1"
TEXT = STORED.with_suffix(".toml").read_text()
CHANNEL = 'model = "exponential-pdp"\nnum_rx_ant = 2\nnum_taps = 3'
COMMON = TEXT.partition("[[receiver]]")[0]


def run(file, out, **options):
    return qadc.run_experiment(file, out, progress=False, **options)


def small_channel():
    return qadc.SparseISIChannel(qadc.ExponentialPDP(2, 1, 3), num_taps=3)


def test_a_stored_folder_opens_and_goes_on_as_a_fresh_run(tmp_path):
    file, old = STORED.with_suffix(".toml"), shutil.copytree(STORED, tmp_path / "old")
    run(file, old)
    for name in ("batches.jsonl", "results.csv"):
        assert (old / name).read_bytes() == (STORED / name).read_bytes()
    longer = {"max_frames": 70, "target_errors": 40}
    assert run(file, old, **longer) == run(file, tmp_path / "new", **longer)


@pytest.mark.slow
def test_two_workers_count_as_one_process_and_get_the_measured_file(tmp_path, write, monkeypatch):
    pytest.importorskip("distributed")
    taps = np.random.default_rng(1).normal(size=(20, 2, 3, 2)) @ [1, 1j]
    np.savez(tmp_path / "cir.npz", cir=taps, fs=1e9)
    file = write(
        TEXT.replace(CHANNEL, 'model = "measured"\nfile = "cir.npz"\naxes = "frame rx tap"')
    )
    longer = {"max_frames": 200, "target_errors": 60}
    alone = run(file, tmp_path / "alone", **longer)
    assert len({result.frames for result in alone}) > 2
    moved, make_pool = tmp_path / "moved.npz", launch.make_pool

    def without_the_file(*arguments):  # as on another machine
        (tmp_path / "cir.npz").rename(moved)
        return make_pool(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(launch, "make_pool", without_the_file)
        assert run(file, tmp_path / "two", workers=2, **longer) == alone
    assert run(file, tmp_path / "two", channel_file=moved, **longer) == alone
    np.savez(moved, cir=taps[::-1], fs=1e9)
    with pytest.raises(ValueError, match=r"different experiment: `channel.file_sha256`"):
        run(file, tmp_path / "two", channel_file=moved)


def test_counts_are_those_of_the_link_built_by_hand(tmp_path, write):
    twin = '[[receiver]]\nlabel = "twin"\ndetector = "ofdm-mmse"\nadc = 2'
    counts = counts_of(run(write(TEXT + twin), tmp_path / "out", target_errors=99))
    channel, adc = small_channel(), qadc.LowResADC(2)
    link = qadc.OFDMLink(channel, adc, qadc.OFDMMMSEDetector(adc, "pam", 1), num_bits=32)
    for ebno_db in (0, 5):
        wrong = []
        for batch in range(3):
            config.seed = seeds.channel_seed(3, batch)
            h = channel.sample(16)
            config.seed = seeds.frame_seed(3, batch)
            wrong.extend(np.not_equal(*link(16, ebno_db, h=h)))
        wrong = np.array(wrong[:40])
        by_hand = (40, wrong.any(1).sum(), wrong.sum())
        assert counts["twin, 2-bit", ebno_db] == counts["=Linear $1$, 2-bit", ebno_db] == by_hand


def test_kept_channels_and_complexity(write, monkeypatch):
    keep = "keep = { fewer_taps_than = 3, adc = 2, threshold = 0.3 }"
    text = "complexity = true\n" + TEXT.replace(CHANNEL, f"{CHANNEL}\n{keep}")
    text = text.replace("max_taps = 2", "max_taps = 2, threshold = 1")
    simulator = ErrorRateSimulator(read_experiment(write(text)), Attachments())
    calls, call = [], qadc.SingleCarrierLink.call
    monkeypatch.setattr(
        qadc.SingleCarrierLink, "call", lambda *a, **k: calls.append(1) or call(*a, **k)
    )
    channel, adc, drawn = small_channel(), qadc.LowResADC(2), []
    for number in range(12):
        config.seed = seeds.channel_seed(3, 1, number)
        drawn.extend(channel.sample(16).numpy())
    drawn, numbers = np.array(drawn), set()
    for ebno_db in (0.0, 5.0):
        no = 10 ** (-ebno_db / 10)
        uncapped = qadc.DominantTapSelector(adc, None, 0.3)(drawn, no).numpy().sum(1)
        kept = np.flatnonzero(uncapped < 3)[:16]
        np.testing.assert_array_equal(simulator.draws.taps(1, ebno_db)[0], drawn[kept])
        points = Point("Q-BP, 2-bit", ebno_db), Point("=Linear $1$, 2-bit", ebno_db)
        qbp, ofdm = (record.counts for record in simulator.run(Task(1, 10, points)))
        assert qbp.channels_drawn == ofdm.channels_drawn == kept[9] + 1
        taps = qadc.DominantTapSelector(adc, 2, 1.0)(drawn[kept[:10]], no).numpy().sum(1)
        assert (qbp.dominant_taps, qbp.operations) == (taps.sum(), np.sum(3 * taps * 2**taps))
        assert ofdm.operations == 10 * 2 * math.log2(32)
        numbers |= set(taps)
    assert numbers == {1, 2} and kept[-1] > 16
    assert len(calls) == 1  # one trace for both Eb/N0


def test_the_cache_is_bounded_and_changes_nothing(monkeypatch):
    channel = qadc.SparseISIChannel(qadc.NYUSIM("28ghz-nlos"), num_taps=99, allow_truncation=True)
    monkeypatch.setattr(draws, "CACHE_BYTES", 8000)
    source, made = draws.Draws(channel, 1, 4), []
    draw = source._draw
    monkeypatch.setattr(source, "_draw", lambda *key: made.append(key[0]) or draw(*key))
    for batch in [*range(8), 7, 0, 6]:
        taps, _ = source.taps(batch, 0.0)
        config.seed = seeds.channel_seed(1, batch)
        np.testing.assert_array_equal(taps, source._sample())
    assert made == [*range(8), 6]


def test_a_rule_that_keeps_nothing_ends():
    source = draws.Draws(small_channel(), 1, 4096, lambda h, _: np.zeros(len(h), bool), [0.0])
    with pytest.raises(ValueError, match="only 0 of 12288 channels pass at 0 dB"):
        source.taps(0, 0.0)


def test_every_key_reaches_its_argument(write):
    text = COMMON.replace("num_rx_ant = 2", "num_rx_ant = 2\nnum_tx_ant = 2").replace(
        '"bpsk"\ncode = { type = "none", num_bits = 32 }',
        '"16-QAM"\ncode = { type = "5G", k = 48, n = 96, num_iterations = 4 }\ninterleave = false\n'
        'precoder = [[0.6, "0.8i"], [0, 1]]\nagc = { target_power = 2 }\n'
        'ebno_convention = "coded"\nprecision = "double"',
    )
    experiment = read_experiment(
        write(
            text
            + """
            [[receiver]]
            detector = "qbp"
            adc = { levels = [-1, 0, 2], thresholds = [-0.1, 0.3] }
            selector = { max_taps = 1, max_span = 2, threshold = 0.5, criterion = "power" }
            num_iterations = 7
            engine = "tensorflow"
            estimator = "sparse"
            num_pilots = 30
            use_err_var = false
            num_rounds = 2
            refine_channel = true
            [[receiver]]
            detector = "ofdm-convex"
            adc = { num_bits = 2, step = 2 }
            symbol_prior = "box"
            estimator = "ls"
            prefix_charge = false
            agc = false
            """
        )
    )
    first, second = ErrorRateSimulator(experiment, Attachments()).links.values()
    detector, selector = first.detector, first.detector.selector
    assert (first.code.k, first.code.n, first.code.num_iterations) == (48, 96, 4)
    assert (first.interleave, first.ebno_convention) == (False, "coded")
    assert first.precoder.tolist() == [[0.6, 0.8j], [0, 1]]
    assert first.precision == first.channel.precision == selector.precision == "double"
    assert first.adc.thresholds.numpy().tolist() == [-0.1, 0.3]
    assert (detector.num_bits_per_symbol, detector.num_iterations) == (4, 7)
    assert (selector.max_taps, selector.max_span, selector.threshold) == (1, 2, 0.5)
    assert (detector.engine, selector.criterion) == ("tensorflow", "power")
    assert (first.num_pilots, first.use_err_var, first.num_rounds) == (30, False, 2)
    assert first.refine_channel and isinstance(first.estimator, qadc.SparseChannelEstimator)
    assert (first.agc.target_power, second.agc) == (2, None)
    assert second.adc.levels.numpy().tolist() == [-3, -1, 1, 3]
    assert (second.detector.symbol_prior, second.prefix_charge) == ("box", False)
    assert second.num_pilots == "2L" and isinstance(second.estimator, qadc.LSChannelEstimator)


def test_every_detector_takes_its_options(write):
    from sionna_qadc.sweep.experiment.schema.receiver import DETECTORS

    values = {"selector": "all", "engine": "numba", "num_iterations": 2, "symbol_prior": "box"}
    values["tolerance"] = 0.5
    for name, kind in DETECTORS.items():
        keys = "".join(f"{key} = {json.dumps(values[key])}\n" for key in kind.options)
        experiment = read_experiment(
            write(f'{COMMON}[[receiver]]\ndetector="{name}"\nadc=1\n{keys}')
        )
        detector = receivers.build_detector(experiment.receiver[0], "bpsk", "single")
        assert all(getattr(detector, key) == values[key] for key in kind.options)
        assert type(detector).__name__ == kind.export


@pytest.mark.parametrize(
    ("table", "sizes"),
    [
        ('"tdl"\nprofile = "a"\ndelay_spread = 1e-9\nnum_rx_ant = 3\npulse = "sinc"', (3, 1)),
        ('"cdl"\nprofile = "D"\ndelay_spread = 1e-9\nrx_array = [2, 2]\ntx_array = [1, 2]', (4, 2)),
        (
            '"nyusim"\nscenario = "73GHz NLOS"\nrx_array = [2, 2]\nnum_rx_rf = 2\nnum_tx_rf = 1',
            (2, 1),
        ),
    ],
)
def test_channel_models(write, table, sizes):
    text = TEXT.replace(CHANNEL, f"model = {table}\nnum_taps = 2000")
    settings = read_experiment(write(text)).channel
    channel = build_channel(settings, None, "single")
    assert (channel.num_rx_ant, channel.num_tx_ant) == settings.antennas == sizes
    assert (channel.num_taps, channel.pulse) == (2000, settings.pulse)


def test_a_lower_limit_says_where_the_other_frames_are(tmp_path, caplog):
    out = shutil.copytree(STORED, tmp_path / "old")
    assert {row.frames for row in run(STORED.with_suffix(".toml"), out, max_frames=16)} == {16}
    assert "The last run had max_frames = 40" in caplog.text


def test_what_a_layer_refuses_is_one_line_with_the_receivers_name(tmp_path, write):
    text = TEXT.replace("num_taps = 3", "num_taps = 30").replace("{ max_taps = 2 }", '"all"')
    with pytest.raises(ValueError, match=r'^receiver "Q-BP, 2-bit": [^\n\x1b]*2\^30[^\n\x1b]*$'):
        run(write(text), tmp_path / "out")


def test_channel_statistics(tmp_path, write):
    taps = np.zeros((3, 9))
    taps[0, [0, 1]], taps[1, [0, 2, 4]], taps[2, [0, 1, 2, 8]] = 1, [2, 1, 1], 1
    np.save(tmp_path / "cir.npy", taps)
    table = 'model = "measured"\nfile = "cir.npy"\naxes = "frame tap"\nsample_rate = 1e9'
    text = f"num_draws = 300\n[[channel]]\n{table}"
    rows = run(write(f'kind = "tap-counts"\n{text}'), tmp_path / "a")
    assert [row["taps"] for row in rows] == [2, 5, 9, 2, 3, 4]
    assert [row["cdf"] for row in rows] == pytest.approx([1 / 3, 2 / 3, 1] * 2, abs=0.09)
    rows = run(write(f'kind = "power-delay-profile"\n{text}'), tmp_path / "b")
    assert [row["delay_ns"] for row in rows] == [0, 2, 4]
    assert [row["power"] for row in rows] == pytest.approx([4 / 6, 1 / 6, 1 / 6])
    assert (tmp_path / "a/tap-counts.png").exists()
    assert (tmp_path / "b/power-delay-profile.png").exists()
    with pytest.raises(ValueError, match="different experiment: `kind`"):
        run(tmp_path / "mine.toml", tmp_path / "a")
