"""What a benchmark is. Each `rows_*.py` beside this file defines `ROWS`, a list of functions that give rows."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Row:
    """`ours` and `peer` are the cost of the same work. `target` is the least ratio of `peer` to `ours`.

    `agree` says whether both gave the same answer, and `check` how that was judged.
    """

    job: str
    against: str
    ours: float
    peer: float
    target: float
    agree: bool
    check: str
    details: dict[str, Any] = field(default_factory=dict)
    unit: str = "s"

    @property
    def ratio(self) -> float:
        return self.peer / self.ours


def race(*jobs: Callable[[], Any], repeats: int = 3) -> list[tuple[float, Any]]:
    """The least CPU time and the result of each job. They take turns, after one run that warms them up."""
    results, best = [job() for job in jobs], [float("inf")] * len(jobs)
    for _ in range(repeats):
        for index, job in enumerate(jobs):
            start = time.process_time()
            job()
            best[index] = min(best[index], time.process_time() - start)
    return list(zip(best, results, strict=True))
