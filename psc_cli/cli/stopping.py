"""Ending the process promptly when a signal asks for it."""

import os
import signal
import sys
import threading
import time
from contextlib import suppress
from typing import NoReturn

from psc_cli.errors import Stopped

_GRACE = 2.0  # seconds for tidying up
_received: list[int] = []
_accepted: list[int] = []


def stop_on_signals() -> None:
    """Turn SIGINT, SIGTERM and SIGHUP into `Stopped`, and end the process soon after even if that gets nowhere.

    Compilers and long array operations cannot be interrupted, and some libraries swallow exceptions. Leaving without
    them is safe, as every write survives SIGKILL. Neither way out can cut a call to casacore, which holds the GIL.
    """
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        numbers.append(signal.SIGHUP)
    listening, waking = os.pipe()
    os.set_blocking(waking, False)
    signal.set_wakeup_fd(waking, warn_on_full_buffer=False)
    threading.Thread(target=_watch, args=(listening, numbers), daemon=True).start()
    report = sys.unraisablehook
    sys.unraisablehook = lambda event: None if _received else report(event)
    for number in numbers:
        signal.signal(number, _stop)


def leave_if_stopped() -> None:
    """End the process if a signal has come, whatever became of its exception."""
    if _received:
        _leave(_received[0])


def accept_stop() -> None:
    """Take the stop that has come as a request to finish normally. Another signal still ends the process."""
    _accepted.extend(_received)
    _received.clear()


def _stop(number: int, _: object) -> None:
    if not _received:  # a second signal must not cut the tidying short
        _received.append(number)
        raise Stopped


def _watch(listening: int, numbers: list[signal.Signals]) -> None:
    while True:
        if (number := os.read(listening, 1)[0]) in numbers:
            time.sleep(_GRACE)
            if not _accepted:
                _leave(number)
            _accepted.pop()


def _leave(number: int) -> NoReturn:
    with suppress(OSError):
        os.write(2, f"psc: error: stopped by {signal.Signals(number).name}; run the command again\n".encode())
    os._exit(128 + number)
