"""Memory and start-up against their stated limits. Here the limit stands in the place of a peer."""

import os
import time

from benchmarks.harness import Row
from benchmarks.running import JPSS, JPSS_XTCE, run, scratch, start

GIGABYTES = float(os.environ.get("HERSCHEL_STREAM_BENCH_GIGABYTES", 0.2))


def first_start():
    with scratch() as folder:
        cold = {"NUMBA_CACHE_DIR": str(folder / "numba"), "MPLCONFIGDIR": str(folder / "fonts")}
        began, demo = (
            time.monotonic(),
            start("demo", "--out", folder / "a", "--http", "127.0.0.1:0", "--linger", 0, **cold),
        )
        while not list(folder.glob("a/*/manifest.json")) and demo.poll() is None:
            time.sleep(0.1)
        first = time.monotonic() - began
        yield Row("The demo's first manifest, nothing cached", "30 s", first, 30, 1, demo.wait() == 0, "it finished")
        cost = run("demo", "--no-serve", "--out", folder / "b", NUMBA_CACHE_DIR=str(folder / "again"))
        yield Row("The demo's memory", "1000 MB", cost.megabytes, 1000, 1, True, "it finished", unit="MB")
    began = time.monotonic()
    answered = start("--help").wait() == 0
    yield Row("--help", "1 s", time.monotonic() - began, 1, 1, answered, "it answered")


def long_stream():
    with scratch() as folder:
        costs = []
        for seeds in (range(1), range(10)):
            for seed in seeds:
                run("simulate", "OperationalDay", "--duration", 1200, "--seed", seed, "--out", folder / f"in/{seed}")
            costs.append(run("process", folder / "in", "--out", folder / f"out{len(seeds)}"))
        usual, long = costs
        tenfold = len(list(folder.glob("out10/*/manifest.json"))) == 10 * len(list(folder.glob("out1/*/manifest.json")))
        job, check = "Ten times the stream", "ten times the observations"
        yield Row(job, "1.2 times the memory", long.megabytes, 1.2 * usual.megabytes, 1, tenfold, check, unit="MB")
        yield Row(job, "11 times the time", long.seconds, 11 * usual.seconds, 1, tenfold, check)


def large_file():
    with scratch() as folder:
        once, path = JPSS.read_bytes(), folder / "large"
        with open(path, "wb") as file:
            file.writelines([once] * round(GIGABYTES * 1e9 / len(once)))
        for command, *more in (["inspect"], ["decode", "--xtce", JPSS_XTCE, "--apid", 11, "--out", os.devnull]):
            cost = run(command, path, *more)
            details = {"seconds": round(cost.seconds, 1)}
            yield Row(
                f"{command} of {GIGABYTES:g} GB", "500 MB", cost.megabytes, 500, 1, True, "it finished", details, "MB"
            )


ROWS = [first_start, long_stream, large_file]
