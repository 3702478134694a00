"""The files that an experiment names, read once so that their content can be compared and sent."""

import contextlib
import hashlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from sionna_qadc.sweep.errors import SweepError
from sionna_qadc.sweep.experiment.schema.channel import MAX_FILE_BYTES, Channel, Measured
from sionna_qadc.sweep.experiment.schema.code import Alist
from sionna_qadc.sweep.files import read_bytes


class Attachment(NamedTuple):
    """A file, or the several that a folder or a file stands for."""

    path: Path
    contents: dict[str, bytes]  # by name

    @property
    def sha256(self) -> str:
        """A single file may be moved or renamed, but not changed."""
        if list(self.contents) == [self.path.name]:
            return hashlib.sha256(self.contents[self.path.name]).hexdigest()
        digest = hashlib.sha256()
        for name, content in self.contents.items():
            digest.update(hashlib.sha256(content).digest() + name.encode() + b"\0")
        return digest.hexdigest()

    @contextlib.contextmanager
    def unpacked(self) -> Iterator[Path]:
        """A copy on this machine. Errors name the original."""
        with tempfile.TemporaryDirectory() as name:
            for file, content in self.contents.items():
                Path(name, file).write_bytes(content)
            is_file = self.path.name in self.contents
            try:
                yield Path(name, self.path.name) if is_file else Path(name)
            except ValueError as error:
                original = self.path.parent if is_file else self.path
                raise ValueError(str(error).replace(name, str(original))) from error


class Attachments(NamedTuple):
    channel: Attachment | None = None
    code: Attachment | None = None


def _read(path: Path, files: list[Path]) -> Attachment:
    contents, room = {}, MAX_FILE_BYTES
    for file in files:
        contents[file.name] = read_bytes(file, MAX_FILE_BYTES)
        if (room := room - len(contents[file.name])) < 0:
            raise SweepError(f"{path} is larger than the limit of {MAX_FILE_BYTES >> 20} MiB.")
    return Attachment(path, contents)


def read_measured(channel: Channel, experiment_file: Path) -> Attachment | None:
    """The channel's file, if it has one. A relative name starts from the experiment's folder."""
    if not isinstance(channel, Measured):
        return None
    if channel.file is None:
        raise SweepError(
            "This experiment needs a measured channel: name its file with --channel-file, or as "
            "`file` under [channel]."
        )
    from sionna_qadc.channel.reading.read import source_files

    path = experiment_file.parent / Path(channel.file).expanduser()
    try:
        files = source_files(path)
    except (ValueError, OSError) as error:
        raise SweepError(str(error)) from None
    return _read(path, files)


def read_code(link: Any, experiment_file: Path) -> Attachment | None:
    if not isinstance(code := getattr(link, "code", None), Alist):
        return None
    path = experiment_file.parent / Path(code.file).expanduser()
    return _read(path, [path])


def channel_identity(channel: Channel, file: Attachment | None) -> dict[str, Any]:
    """A file counts by its content, and by what that is taken for."""
    if file is None:
        return channel.changed()
    from sionna_qadc.channel.reading.read import read_channel
    from sionna_qadc.channel.reading.record import Hints

    assert isinstance(channel, Measured)
    hints = Hints(channel.variable, channel.axes, channel.sample_rate, channel.delays)
    try:
        with file.unpacked() as copy:
            kind = read_channel(copy, hints, channel.center_frequency).kind
    except ValueError as error:
        raise SweepError(f"channel: {error}") from None
    # Release 0.1 took every file for taps. Its batches of any other file must not be added to.
    return (
        channel.changed()
        | {"file_sha256": file.sha256}
        | ({} if kind == "tap" else {"read_as": kind})
    )
