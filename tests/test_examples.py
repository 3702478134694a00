import re
import runpy
from pathlib import Path

ROOT = Path(__file__).parents[1]


def run(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_quickstart_is_the_readmes_example_and_its_fer_falls():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    assert code in (ROOT / "examples" / "quickstart.py").read_text()
    fer = run("quickstart")["fer"].numpy()
    assert fer[0] > fer[1] > fer[2]


def test_the_flat_mimo_swap_gains():
    ber = run("swap_flat_mimo")["ber"]
    assert ber["after"] < 0.7 * ber["before"]


def test_the_umi_swap_gains():
    bler = run("swap_umi")["bler"]
    assert bler["after"] < 0.3 * bler["before"]


def test_the_pusch_swap_gains():
    bler = run("swap_pusch")["bler"]
    assert bler["after"] < 0.3 * bler["before"]


def test_the_iterative_swap_gains_with_every_round():
    bler = run("swap_iterative")["bler"]
    assert bler["after"][-1] < min(bler["after"][0], bler["before"][-1])


def test_the_single_carrier_swap_gains():
    fer = run("swap_single_carrier")["fer"]
    assert fer["after"] < 0.6 * fer["before"]


def test_the_learned_quantizer_gains():
    result = run("learn_quantizer")
    assert result["after"] < 0.8 * result["before"]
