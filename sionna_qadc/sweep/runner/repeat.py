"""Tells whether a link is still the one that a folder holds, by repeating saved batches.

The draws are the same, so an unchanged link gives the same counts but for rounding, which flips a
marginal frame and moves the bit errors of failed ones. A later release may also detect better.
"""

import logging
import math
from collections.abc import Collection, Sequence

from sionna_qadc.sweep.counts import Counts, Record
from sionna_qadc.sweep.errors import SweepError
from sionna_qadc.sweep.runner.pool import Pool
from sionna_qadc.sweep.storage.folder import Folder

log = logging.getLogger(__name__)
_WITNESSES = 4
_MARGINAL = 0.04  # the share of frames at risk that rounding may decide the other way
_IMPROVEMENT = 1 / 3  # the share of errors that a later release may save


def _at_risk(counts: Counts) -> int:
    """Where hardly any frame fails, or nearly all do, a change flips few."""
    return min(counts.frame_errors, counts.frames - counts.frame_errors)


def witnesses(records: Sequence[Record]) -> list[Record]:
    """The batch with the most bit errors, and those whose frame errors would show a change best."""
    worst = max(records, key=lambda record: record.counts.bit_errors)
    telling = sorted(records, key=lambda record: -_at_risk(record.counts))[:_WITNESSES]
    return list(dict.fromkeys([worst, *telling]))[:_WITNESSES]


def agree(saved: Sequence[Counts], again: Sequence[Counts], *, upgraded: bool) -> bool:
    """Whether rounding, and an upgrade if there was one, explain the new counts of the batches."""
    old, new = sum(saved, Counts()), sum(again, Counts())
    if old.bits != new.bits:
        return False
    at_risk, gain = sum(map(_at_risk, saved)), _IMPROVEMENT * upgraded
    changes = [b.frame_errors - a.frame_errors for a, b in zip(saved, again, strict=True)]
    flips = 1 + _MARGINAL * at_risk + upgraded * math.sqrt(at_risk) / 2
    worse, better = sum(max(n, 0) for n in changes), sum(max(-n, 0) for n in changes)
    if worse + max(0, better - gain * 2 * at_risk) > flips:
        return False
    # Bit errors count in units of a failed frame, and closely only if the frames tell nothing.
    failed = max(old.frame_errors, new.frame_errors, 1)
    slack = worse + better + math.sqrt(failed) / 2 + min(at_risk, failed / 2)
    slack *= max(old.bit_errors, new.bit_errors) / failed
    return -slack - gain * old.bit_errors <= new.bit_errors - old.bit_errors <= slack


def _check(
    name: str, records: Sequence[Record], upgraded: bool, folder: Folder, pool: Pool
) -> None:
    chosen = witnesses(records)
    saved, again = [record.counts for record in chosen], [pool.repeat(chosen[0]).counts]
    if again[0] == saved[0]:
        return
    again += [pool.repeat(record).counts for record in chosen[1:]]
    old, new = sum(saved, Counts()), sum(again, Counts())
    change = (
        f'link "{name}" now gives {new.frame_errors} frame errors and {new.bit_errors} of '
        f"{new.bits} bits wrong, on batches saved with {old.frame_errors} and {old.bit_errors} of "
        f"{old.bits}"
    )
    if not agree(saved, again, upgraded=upgraded):
        raise SweepError(
            f"{folder.path} holds a different experiment: {change}. If the link has changed, "
            "choose another name or folder. If not, pass a function that builds it, and let it "
            "draw from Sionna's `config`; verify=False skips this check."
        )
    cause = "a later release" if upgraded else "rounding"
    log.warning("The %s. That is within what %s explains, so the sweep goes on.", change, cause)


def check_links(names: Collection[str], folder: Folder, pool: Pool) -> None:
    """Refuses the folder if one of the named links has changed."""
    older: dict[str, list[Record]] = {}
    newer: dict[str, list[Record]] = {}
    for number, record in enumerate(folder.journal.read()):
        group = older if number < folder.older_batches else newer
        group.setdefault(record.point.receiver, []).append(record)
    for name in names:
        own = newer.get(name, [])
        # Batches of this release allow the closer check, unless they have no errors to compare.
        upgraded = name in older and not any(record.counts.bit_errors for record in own)
        if records := own + (older[name] if upgraded else []):
            _check(name, records, upgraded, folder, pool)
