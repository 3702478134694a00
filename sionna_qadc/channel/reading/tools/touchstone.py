"""A network analyser's Touchstone files, which scikit-rf parses."""

import io
import re

import numpy as np

from sionna_qadc.channel.reading.containers.contents import Contents
from sionna_qadc.channel.reading.record import Hints, Record

_SUFFIX = re.compile(r"\.s\d+p", re.IGNORECASE)
_OPTIONS = re.compile(
    r"^[ \t]*(\[version\]|#[ \t]*[kmg]?hz[ \t]+s\b)", re.IGNORECASE | re.MULTILINE
)

# What an option line may say, in the order that scikit-rf needs. The first is the default.
_FIELDS = (("ghz", "mhz", "khz", "hz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri"))


def read(file: Contents, hints: Hints) -> Record | None:
    """The S-parameters that ``variable`` lists; S21 of a two-port."""
    suffix = _SUFFIX.search(file.path.name)
    if file.text is None or not (suffix or _OPTIONS.search(file.text[: 2**16])):
        return None
    try:
        from skrf.io.touchstone import Touchstone
    except ImportError:
        raise ValueError(
            "Touchstone files need scikit-rf: pip install 'sionna-qadc[touchstone]'."
        ) from None
    stream = io.StringIO(_tidy(file.text))
    stream.name = "channel" + (suffix[0] if suffix else ".ts")
    try:
        frequencies, matrices = Touchstone(stream).get_sparameter_arrays()
    except Exception as error:  # it raises whatever a damaged line leads to
        raise ValueError(
            f"{file.path} is damaged, or its extension (.s2p, .s4p, ...) does not give its number "
            f"of ports: {error}"
        ) from error
    receive, transmit = _ports(hints.variable, matrices.shape[1])
    values = np.moveaxis(matrices[:, np.array(receive)[:, None] - 1, np.array(transmit) - 1], 0, -1)
    layout = f"from port(s) {transmit} to {receive}, of {matrices.shape[1]}"
    return Record("Touchstone", "freq", values[None], frequencies, layout=layout)


def _tidy(text: str) -> str:
    """The standard lets options come in any order, and instruments may write decimal commas."""

    def in_order(line: re.Match[str]) -> str:
        words = line[1].lower().split()
        chosen = [next((word for word in words if word in field), field[0]) for field in _FIELDS]
        return " ".join(["#", *chosen, *(word for word in words if word not in chosen)])

    text = re.sub(r"^[ \t]*#([^!\n]*)", in_order, text, count=1, flags=re.MULTILINE)
    return text if "." in re.sub(r"[!#\[].*", "", text) else text.replace(",", ".")


def _ports(variable: str | None, count: int) -> tuple[list[int], list[int]]:
    """The receiving and the transmitting ports."""
    words = re.findall(r"[^\s,;]+", variable or {1: "S11", 2: "S21"}.get(count, ""))
    matches = [re.fullmatch(r"[sS](?:(\d)(\d)|(\d+)_(\d+))", word) for word in words]
    pairs = [tuple(int(port) for port in match.groups() if port) for match in matches if match]
    receive, transmit = (list(dict.fromkeys(pair[end] for pair in pairs)) for end in (0, 1))
    complete = len(set(pairs)) == len(words) == len(receive) * len(transmit) > 0
    if not complete or not all(1 <= port <= count for port in receive + transmit):
        raise ValueError(
            f"Which of the {count} ports transmit, and which receive? List a whole matrix of "
            'S-parameters in `variable`, such as "S21" or "S31 S32 S41 S42" (from 10 ports, '
            f'"S10_1"); got {variable!r}.'
        )
    return receive, transmit
