"""Finds, reads and checks an experiment file."""

import os
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

from pydantic import TypeAdapter, ValidationError

from sionna_qadc.sweep.errors import SweepError
from sionna_qadc.sweep.experiment.bundled import bundled
from sionna_qadc.sweep.experiment.schema import messages
from sionna_qadc.sweep.experiment.schema.experiment import KINDS, ErrorRates, Statistics
from sionna_qadc.sweep.experiment.schema.fields import by_key, suggest
from sionna_qadc.sweep.files import read_text

MAX_EXPERIMENT_BYTES = 2**20


def find_bundled(name: str) -> Path:
    files = bundled()
    if file := files.get(name.lower().removesuffix(".toml")):
        return file
    raise SweepError(f"No bundled experiment is named {name!r}. {suggest(name, files)}")


def find_experiment(name: str | os.PathLike[str]) -> Path:
    """The file of that name, or else the bundled experiment."""
    path, files = Path(name).expanduser(), bundled()
    if str(name).lower() in files and not path.is_file():
        return files[str(name).lower()]
    if not path.suffix and len(path.parts) == 1 and not os.path.exists(path):
        hint = suggest(str(name), files)
        raise SweepError(f"{name} is neither a file nor a bundled experiment. {hint}")
    return path


def _parse(path: Path, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise SweepError(f"{path} is nested too deeply to be an experiment.") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:80] if place else ""
        hint = ""
        if strange := re.search("[\u2018\u2019\u201c\u201d\u2212\u2013\u00a0]", line):
            hint = f" Replace the typographic character {strange[0]!a} with a plain one."
        elif "\\" in line:
            hint = " Put a path with backslashes in 'single quotes'."
        elif re.search(r"=\s*[A-Za-z]", line):
            hint = ' Text needs "quotes", and true and false are in lower case.'
        shown = f" in `{line}`" if line else ""
        raise SweepError(f"{path} is not valid TOML: {error}{shown}.{hint}") from None


def read_experiment(path: Path) -> ErrorRates | Statistics:
    """The experiment in ``path``; its first fault is reported with line and key."""
    text = read_text(path, MAX_EXPERIMENT_BYTES)
    data = {"kind": "error-rates"} | _parse(path, text)
    try:
        return TypeAdapter(Annotated[Any, by_key("kind", KINDS)]).validate_python(data)
    except ValidationError as error:
        key, cause = messages.explain(error)
        key = messages.as_written(key, data)
        line = messages.line_of(key, text)
        place = f"{path}, line {line}" if line else path
        raise SweepError(f"{place}: {messages.dotted(key)}: {cause}") from None


def check_argument(name: str, kind: Any, value: Any) -> Any:
    """``value`` as the schema's type ``kind``, for an argument that stands in for a key."""
    try:
        return TypeAdapter(kind).validate_python(value)
    except ValidationError as error:
        key, cause = messages.explain(error)
        raise SweepError(f"`{name or messages.dotted(key)}` {cause}") from None
