"""Ctrl-C within a second, even while a library is deep in a long computation.

Python only raises `KeyboardInterrupt` between its own steps. If it has not done so soon after the
signal, a thread ends the process. Files are replaced atomically, so none is left half written.
"""

import os
import signal
import sys
import threading
from types import FrameType

STATUS = 130
_GRACE_SECONDS = 0.5
_SHOW_CURSOR = b"\x1b[?25h"  # The progress bar hides it.
_STOPS = (signal.SIGINT, signal.SIGTERM)


def stop_promptly() -> None:
    noticed = threading.Event()

    def interrupt(number: int, frame: FrameType | None) -> None:
        noticed.set()
        raise KeyboardInterrupt

    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    signal.set_wakeup_fd(writer)
    for stop in _STOPS:
        # A shell makes a job in the background ignore Ctrl-C, and so it should stay.
        if signal.getsignal(stop) != signal.SIG_IGN:
            signal.signal(stop, interrupt)
    threading.Thread(target=_watch, args=(reader, noticed), daemon=True).start()


def _watch(signals: int, noticed: threading.Event) -> None:
    while os.read(signals, 1)[0] not in _STOPS:
        pass
    if not noticed.wait(_GRACE_SECONDS):
        prefix = _SHOW_CURSOR + b"\n" if sys.stderr.isatty() else b""
        os.write(2, prefix + b"Interrupted.\n")
        os._exit(STATUS)
