"""Ctrl-C while the command is still importing the package, which takes most of a second.

`icformula/__init__.py` runs before any code of the command, so it imports this module first.
In any other program, this module does nothing.
"""

from __future__ import annotations

import os
import re
import signal
import sys


def _exit_quietly(*_: object) -> None:
    # An exception would not do: a compiled module turns it into an ImportError.
    os.write(2, b"icformula: interrupted\n")
    os._exit(130)


def _is_the_command() -> bool:
    """Whether Python was started with our script, or with -m icformula."""
    program, *arguments = sys.orig_argv[-len(sys.argv) :] or [""]
    is_ours = re.fullmatch(r"(-m|.*[/\\])?icformula(\.exe)?", program)
    return bool(is_ours) and arguments == sys.argv[1:]


def finish_startup() -> None:
    """From now on, Ctrl-C raises KeyboardInterrupt, so that workers and files are cleaned up."""
    if signal.getsignal(signal.SIGINT) is _exit_quietly:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _exit_quietly)
