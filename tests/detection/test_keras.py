"""The ADC, the selector and the two detectors as Keras layers."""

import json
import subprocess
import sys

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.mapping import Constellation

from sionna_qadc import AGC, DominantTapSelector, LowResADC, QBCJRDetector, QBPDetector
from tests.reference.scenes import Scene

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
both_detectors = pytest.mark.parametrize("kind", [QBCJRDetector, QBPDetector])
POINTS = [2 + 1j, -1 + 0.5j, 0.3 - 1j, -1 - 2j]


def scene_inputs():
    scene = Scene("qpsk", symbols=5, dominant=[None] * 4)
    return [np.complex64(scene.r), np.complex64(scene.h), np.full(4, 0.4, np.float32)]


def functional_model(kind):
    adc = LowResADC(2, trainable_thresholds=True)
    selector = DominantTapSelector(adc, max_taps=2, threshold=0.01)
    constellation = Constellation("custom", 2, points=POINTS, normalize=True, center=True)
    detector = kind(adc, constellation=constellation, selector=selector, name="detector")
    r, h, no = (keras.Input(array.shape[1:], dtype=array.dtype.name) for array in scene_inputs())
    scaled, gain = AGC(0.8)(r)
    llr = detector(adc(scaled), h, no, err_var=0.01, taps=selector(h, no))
    return keras.Model([r, h, no], [llr, gain]), adc


@both_detectors
def test_a_functional_model_survives_saving(kind, tmp_path):
    model, adc = functional_model(kind)
    assert model.outputs[0].shape == (None, 1, 1, 10) and len(model.trainable_weights) == 1
    untrained = model(scene_inputs())[0]
    adc.weights[0].assign([-0.5, 0.1, 0.9])
    expected = model(scene_inputs())[0]
    assert not np.allclose(expected, untrained)

    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_array_equal(loaded(scene_inputs())[0], expected)
    detector = loaded.get_layer("detector")
    assert detector.adc is detector.selector.adc is loaded.get_layer(adc.name)


def test_a_new_process_loads_a_model_after_a_bare_import(tmp_path):
    model, _ = functional_model(QBPDetector)
    model.save(tmp_path / "model.keras")
    code = "import sionna_qadc, keras; print(keras.saving.load_model('model.keras').output_shape)"
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert str(model.output_shape).encode() in result.stdout, result.stderr


@keras.saving.register_keras_serializable("tests")
class Receiver(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.adc = LowResADC(2, trainable_thresholds=True)
        self.detector = QBPDetector(self.adc, "qam", 2)

    def call(self, inputs):
        r, h, no = inputs
        return self.detector(self.adc(r), h, no)


@pytest.mark.slow
def test_a_subclassed_model_fits_predicts_and_saves(tmp_path):
    model, inputs = Receiver(), scene_inputs()
    bits = np.float32(model(inputs) > 0)
    model.compile(keras.optimizers.SGD(0.1), keras.losses.BinaryCrossentropy(from_logits=True))
    model.fit(inputs, bits, batch_size=2, verbose=0)
    thresholds = model.adc.thresholds.numpy()
    assert np.all(np.isfinite(thresholds)) and not np.allclose(thresholds, [-0.75, 0, 0.75])
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_allclose(loaded.predict(inputs, verbose=0), model(inputs), atol=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: LowResADC(3, step=0.4, precision="double"),
        lambda: LowResADC(thresholds=[-0.3, 0.8], trainable_thresholds=True),
        lambda: AGC(2.0, per_antenna=False),
        lambda: DominantTapSelector(LowResADC(1), None, 0.2, 5, "power"),
        lambda: QBCJRDetector(None, "qam", 4, selector="all", output="symbol", hard_out=True),
        lambda: QBPDetector(LowResADC(2), "pam", 1, num_iterations=5, engine="tensorflow"),
        lambda: QBPDetector(None, constellation=Constellation("custom", 2, points=POINTS)),
        lambda: QBPDetector(None, constellation=Constellation("qam", 2)),
    ],
)
def test_the_config_is_json_and_rebuilds_the_layer(make):
    layer = make()
    stored = json.loads(json.dumps(layer.get_config()))
    copy = type(layer).from_config(stored)
    assert json.loads(json.dumps(copy.get_config())) == stored
    for name, value in vars(layer).items():
        if isinstance(value, str | int | float | None) and not name.startswith("_"):
            assert getattr(copy, name) == value


@both_detectors
def test_precision_follows_sionna_unless_given(kind):
    r, h, no = scene_inputs()
    config.precision = "double"
    adc = LowResADC(3)
    y = adc(r)
    assert y.dtype == tf.complex128
    double = kind(adc, "qam", 2, engine="tensorflow")(y, h, no)
    single = kind(adc, "qam", 2, precision="single")(y, h, no)
    assert (double.dtype, single.dtype) == (tf.float64, tf.float32)
    np.testing.assert_allclose(single, double, atol=1e-4)
