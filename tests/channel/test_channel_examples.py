import re
import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def error_rates(name, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name])
    return runpy.run_path(str(EXAMPLES / name), run_name="__main__")["fer"].numpy()


def test_measured_channel(monkeypatch):
    fer = error_rates("measured_channel.py", monkeypatch)
    assert fer[0] > 0.5
    assert fer[-1] == 0


def test_ray_tracing(monkeypatch):
    try:
        import sionna.rt  # noqa: F401
    except ImportError as error:
        pytest.skip(f"Sionna RT needs a GPU or LLVM: {error}")
    fer = error_rates("ray_tracing.py", monkeypatch)
    assert fer[0] > 0.5
    assert fer[-1] == 0


def test_the_manual(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = (EXAMPLES.parent / "docs/channels.md").read_text(encoding="utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    assert capsys.readouterr().out.startswith("(4, 1, 16, 1) (4, 1, 64, 8)\n101\n(20, 2, 1, ")
