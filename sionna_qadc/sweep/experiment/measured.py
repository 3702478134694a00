"""A measured channel's file, read once so that its content can be compared and sent."""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

from sionna_qadc.sweep.errors import SweepError
from sionna_qadc.sweep.experiment.schema.channel import MAX_FILE_BYTES, Channel, Measured
from sionna_qadc.sweep.files import read_bytes


class MeasuredFile(NamedTuple):
    path: str
    content: bytes

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.content).hexdigest()


def read_measured(channel: Channel, experiment_file: Path) -> MeasuredFile | None:
    """The channel's file, if it has one. A relative name starts from the experiment's folder."""
    if not isinstance(channel, Measured):
        return None
    if channel.file is None:
        raise SweepError(
            "This experiment needs a measured channel: name a .mat, .npz or .npy file with "
            "--channel-file, or as `file` under [channel]."
        )
    path = experiment_file.parent / Path(channel.file).expanduser()
    return MeasuredFile(str(path), read_bytes(path, MAX_FILE_BYTES))


def channel_identity(channel: Channel, file: MeasuredFile | None) -> dict[str, Any]:
    """A file counts by its content, so it may be moved or renamed but not changed."""
    return channel.changed() | ({"file_sha256": file.sha256} if file else {})
