"""The command line. Commands import what they need when they run, so that `--help` is quick."""

import ctypes
import gc
import io
import logging
import os
import sys
import threading

from processing.errors import ProcessingError
from streams.errors import StreamError, WrongCall


def main() -> None:
    # The science has threads of its own, and a threaded BLAS may sum in another order from run to run.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    _configure_logging()
    _keep_freed_memory()
    gc.set_threshold(5000)  # At Python's 700, full collections take a sixth of the time to start.
    from herschel_stream.cli.app import app

    try:
        app(prog_name="herschel-stream")
    except (StreamError, ProcessingError) as error:
        print(f"herschel-stream: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, WrongCall) else 1)


def _keep_freed_memory() -> None:
    """glibc returns each large array to the kernel, and faulting the next one in costs a tenth of a run."""
    trim_threshold, mmap_threshold, arena_max = -1, -3, -8
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for option, value in ((trim_threshold, 64 << 20), (mmap_threshold, 16 << 20), (arena_max, 2)):
            mallopt(option, value)


def _configure_logging() -> None:
    level = logging.getLevelNamesMapping().get(os.environ.get("HERSCHEL_STREAM_LOG", "").upper())
    logging.basicConfig(
        level=level or logging.WARNING,
        format="%(asctime)s %(name)s: %(message)s" if level else "herschel-stream: %(message)s",
    )
    for name in () if level else ("faust", "mode", "aiokafka", "asyncio"):  # An outage is told once, by us.
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    threading.excepthook = _report_thread_error


def _report_thread_error(failure: threading.ExceptHookArgs) -> None:
    """Faust's consumer thread ends in a cancellation when it is stopped while the broker is away."""
    if failure.exc_type.__name__ != "CancelledError":
        threading.__excepthook__(failure)
