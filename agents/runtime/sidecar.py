"""The agents of levels 1 to 2.5 with their work in a second process, because threads share one interpreter lock.

They keep no state but the store, so only their messages and two counters cross the pipes.
"""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Sequence
from multiprocessing.connection import Connection
from typing import Any

import msgspec

from agents.context import THREADS, Context
from agents.metrics import totals
from agents.runtime.pipeline import STAGES, Pipeline
from agents.stage import Outbox, Stage
from processing.common.drawing import drawing
from processing.common.instrument import modes
from streams.errors import BadData, Unavailable
from streams.messages import AnyBody, Origin, RevisionReady, decode_message, encode_message

_AGENTS = ("level1", "level2", "level25")
_COUNTERS = {"step_time": ["step"], "observations": ["instrument", "complete"]}
_BEAT_SECONDS = 0.5


def can_fork(context: Context) -> bool:
    """A fork copies no thread, so there must be none: not even the one behind a remote store."""
    return sys.platform == "linux" and THREADS > 1 and threading.active_count() == 1 and bool(context.store.folder)


class Sidecar:
    """Forks at once. The child ends when this process does, however that comes about."""

    def __init__(self, context: Context) -> None:
        modes()
        gc.freeze()
        pipes = {name: multiprocessing.Pipe() for name in _AGENTS}
        self._stages = {name: _Remote(context, ours) for name, (ours, _) in pipes.items()}
        self._child = multiprocessing.get_context("fork").Process(target=_host, args=(context, pipes), daemon=True)
        self._child.start()
        for _, theirs in pipes.values():
            theirs.close()

    def take_over(self, pipeline: Pipeline) -> None:
        for name, stage in self._stages.items():
            pipeline.pumps[name].stage = stage


class _Remote(Stage[RevisionReady]):
    accepts = (RevisionReady,)
    batch_size = 1

    def __init__(self, context: Context, pipe: Connection) -> None:
        super().__init__(context)
        self._pipe = pipe

    def handle(self, bodies: Sequence[RevisionReady], out: Outbox) -> None:
        try:
            for body in bodies:
                self._pipe.send_bytes(encode_message(body, out.origin))
                while self._answer(out, *msgspec.msgpack.decode(self._pipe.recv_bytes())):
                    self._pipe.send_bytes(b"")
        except (EOFError, OSError):
            raise Unavailable("the process of levels 1 to 2.5 has died, perhaps for lack of memory") from None

    def _answer(self, out: Outbox, kind: str, content: Any) -> bool:
        """Returns whether the child goes on."""
        if kind in ("outage", "error"):
            raise (Unavailable if kind == "outage" else BadData)(content)
        if kind == "send":
            out.send(decode_message(content).body)
        for name, labels, gain in content if kind == "done" else ():
            getattr(self.context.metrics, name).labels(*labels).inc(gain)
        out.flush() if kind == "flush" else out.beat()
        return kind != "done"


class _Relay:
    """The outbox of one stage in the child."""

    def __init__(self, pipe: Connection, origin: Origin) -> None:
        self._pipe, self.origin = pipe, origin
        self._lock, self._beaten = threading.Lock(), time.monotonic()

    def send(self, body: AnyBody) -> None:
        self._ask("send", encode_message(body, self.origin))

    def flush(self) -> None:
        self._ask("flush")

    def beat(self) -> None:
        if time.monotonic() - self._beaten > _BEAT_SECONDS:
            self._beaten = time.monotonic()
            self._ask("beat")

    def _ask(self, kind: str, content: bytes = b"") -> None:
        with self._lock:
            try:
                self._pipe.send_bytes(msgspec.msgpack.encode((kind, content)))
                self._pipe.recv_bytes()
            except (EOFError, OSError):
                os._exit(0)


def _host(context: Context, pipes: dict[str, tuple[Connection, Connection]]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    told: dict[tuple[str, tuple[str, ...]], float] = {}
    lock = threading.Lock()

    def gains() -> list[Any]:
        with lock:
            now = {
                (n, key): v for n, by in _COUNTERS.items() for key, v in totals(getattr(context.metrics, n), by).items()
            }
            found = [(*key, value - told.get(key, 0.0)) for key, value in now.items()]
            told.update(now)
        return found

    def serve(stage: Stage[Any], pipe: Connection) -> None:
        try:
            while True:
                message = decode_message(pipe.recv_bytes())
                try:
                    stage.handle([message.body], _Relay(pipe, message.origin))
                    result: tuple[str, Any] = "done", gains()
                except Unavailable as error:
                    result = "outage", str(error)
                except Exception as error:
                    result = "error", f"{type(error).__name__}: {error}"
                pipe.send_bytes(msgspec.msgpack.encode(result))
        finally:
            os._exit(0)

    for name, (theirs, ours) in pipes.items():
        theirs.close()
        threading.Thread(target=serve, args=(STAGES[name](context), ours), name=name).start()
    with drawing(100, 100):  # Load matplotlib while no observation is ready yet.
        pass
    threading.Event().wait()
