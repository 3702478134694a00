import ast
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

import sionna_qadc
from sionna_qadc import _startup

ROOT = Path(__file__).parents[1]
PACKAGE = Path(sionna_qadc.__file__).parent
LAYERS = [
    {"__init__", "_startup"},
    {"kernels"},
    {"core"},
    {"quantization"},
    {"channel", "fec"},
    {"estimation", "detection", "ofdm"},
    {"link"},
    {"sweep"},
    {"cli"},
    {"__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
HOME = {
    name: module
    for module, name in re.findall(
        r"from \.(\w+)\S* import (\w+)", (PACKAGE / "__init__.pyi").read_text()
    )
}


def imported_folders(file):
    """The top-level parts of the package that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{file} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, *parts = (prefix + alias.name).split(".")
                if package == "sionna_qadc" and parts and parts[0] != "__version__":
                    yield HOME.get(parts[0], parts[0])


def run_python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


def test_imports_only_point_up():
    edges = {
        (file.relative_to(PACKAGE), folder)
        for file in PACKAGE.rglob("*.py")
        for folder in imported_folders(file)
    }
    assert (Path("channel/sparse_isi.py"), "core") in edges
    assert not [(f, to) for f, to in edges if LEVEL[to] > LEVEL[f.parts[0].removesuffix(".py")]]


def test_the_package_its_kernels_and_the_command_load_no_tensorflow():
    files = PACKAGE.glob("kernels/*/[a-z]*.py")
    kernels = [f"sionna_qadc.kernels.{file.parent.name}.{file.stem}" for file in files]
    assert kernels
    result = run_python(
        f"import sys, sionna_qadc.cli, {', '.join(kernels)}\n"
        "print({'tensorflow', 'keras', 'sionna'} & set(sys.modules))"
    )
    assert result.stdout == "set()\n", result.stderr


@pytest.mark.parametrize("version", ["0.19.2", "1.1.0", "2.0.0rc1"])
def test_a_wrong_sionna_is_an_import_error(tmp_path, version):
    record = tmp_path / f"sionna-{version}.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Name: sionna\nVersion: {version}\n")
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import sionna_qadc"
    last_line = run_python(code).stderr.splitlines()[-1]
    assert re.match(rf"ImportError: .*found {version}.*pip install 'sionna>=1.2,<2'", last_line)


def test_no_sionna_is_an_import_error(monkeypatch):
    def version(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "version", version)
    with pytest.raises(ImportError, match="pip install"):
        _startup.check_sionna()


@pytest.mark.parametrize("name", sionna_qadc.__all__)
def test_every_export_resolves_and_is_documented(name):
    export = getattr(sionna_qadc, name)
    assert export.__name__ == name
    assert export.__doc__
    assert f":: {name}\n" in (ROOT / "docs/api.rst").read_text()


def test_the_citation_has_this_version():
    assert f"\nversion: {sionna_qadc.__version__}\n" in (ROOT / "CITATION.cff").read_text()
