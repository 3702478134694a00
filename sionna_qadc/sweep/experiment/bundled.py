"""The experiments that come with the package."""

import tomllib
from pathlib import Path

_FOLDER = Path(__file__).parents[2] / "experiments"


def bundled() -> dict[str, Path]:
    """Their files by name, the quickstart first and the paper's figures next."""
    files = sorted(_FOLDER.glob("*.toml"))
    files.sort(key=lambda file: (file.stem != "quickstart", not file.stem.startswith("fig")))
    return {file.stem: file for file in files}


def title_of(file: Path) -> str:
    return tomllib.loads(file.read_text(encoding="utf-8")).get("title", "")
