"""Run every row beside its peer, print the ratios, and write them as JSON: `python -m benchmarks [NAME...]`."""

import argparse
import importlib
import json
import os
import platform
import sys
from dataclasses import asdict
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
HERE = Path(__file__).parent


def main() -> int:
    names = [path.stem.removeprefix("rows_") for path in sorted(HERE.glob("rows_*.py"))]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(names)}; by default all")
    parser.add_argument("--out", type=Path, default=HERE / "results" / "results.json")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(names):
        parser.error(f"there is no benchmark {unknown.pop()}")
    rows = []
    for name in arguments.names or names:
        for measure in importlib.import_module(f"benchmarks.rows_{name}").ROWS:
            for row in measure():
                verdict = "met" if row.ratio >= row.target else "MISSED"
                print(f"{row.job} against {row.against}: {row.ratio:.2f} times, target {row.target:g}, {verdict}")
                answer = "same" if row.agree else "DIFFERENT"
                print(f"    {row.ours:.4g} against {row.peer:.4g} {row.unit}; {answer}: {row.check}")
                print("".join(f"    {key}: {value}\n" for key, value in row.details.items()), end="", flush=True)
                rows.append({**asdict(row), "agree": bool(row.agree), "ratio": row.ratio})
    machine = {"cores": os.cpu_count(), "machine": platform.machine(), "python": platform.python_version()}
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    arguments.out.write_text(json.dumps({"format": 1, **machine, "rows": rows}, indent=1, default=float))
    return 0 if all(row["agree"] for row in rows) else 1


sys.exit(main())
