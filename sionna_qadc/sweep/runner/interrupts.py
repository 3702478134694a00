"""Keeps a Ctrl-C from getting lost.

Python drops an exception that is raised in a finalizer or a callback, and a compiled module that
is being imported turns it into an ``ImportError``.
"""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from typing import Self, TypeVar

T = TypeVar("T")


class Interrupts:
    """Raises a lost ``KeyboardInterrupt`` again: in ``checked``, or else as the block ends."""

    def __enter__(self) -> Self:
        self._interrupted, self._restore = False, contextlib.ExitStack()
        if threading.current_thread() is threading.main_thread():  # signals reach no other
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) is signal.default_int_handler:  # not the user's own
                    self._restore.callback(signal.signal, number, signal.default_int_handler)
                    signal.signal(number, self._interrupt)
            self._report = sys.unraisablehook
            self._restore.callback(setattr, sys, "unraisablehook", self._report)
            sys.unraisablehook = self._report_others
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._restore.close()
        if not isinstance(error, KeyboardInterrupt):
            self._check()

    def checked(self, items: Iterable[T]) -> Iterator[T]:
        """``items``, with a check once each has been used, and one at the end."""
        for item in items:
            yield item
            self._check()
        self._check()

    def _interrupt(self, *_: object) -> None:
        self._interrupted = True
        raise KeyboardInterrupt

    def _report_others(self, dropped: "sys.UnraisableHookArgs") -> None:
        if not (self._interrupted and issubclass(dropped.exc_type, KeyboardInterrupt)):
            self._report(dropped)

    def _check(self) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
