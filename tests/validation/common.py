"""What the validation studies share: their options, and where their tables go."""

import argparse
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared" / "data"
DOCS = ROOT / "docs" / "evidence"


def options(description, replicates):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, default=replicates)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--checkpoint", type=Path, default=ROOT / "build" / "checkpoints")
    parser.add_argument("--write", action="store_true", help="put the tables into the docs")
    return parser.parse_args()


def running(args):
    """The arguments of study() that come from the command line."""
    return {"checkpoint": args.checkpoint, "n_jobs": args.jobs, "progress": True}


def markdown(table):
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def publish(args, page, name, table):
    """Print a table and, with --write, put it between its markers in a page of the docs."""
    text = markdown(table)
    print(f"\n{name}\n\n{text}", flush=True)
    if args.write:
        path = DOCS / page
        block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        updated, count = block.subn(lambda m: f"{m[1]}\n{text}\n\n{m[2]}", path.read_text())
        if count != 1:
            raise SystemExit(f"{path} needs exactly one marker <!-- {name} -->.")
        path.write_text(updated)


def span(values, digits=3):
    if values.size == 0:
        return ""
    low, high = (f"{float(value):.{digits}f}" for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def performance_row(result, estimator="update"):
    """A study's measures, with a figure for each term."""
    own = result.sel(estimator=estimator)

    def each(values, digits):
        return ", ".join(f"{value:.{digits}f}" for value in values.values)

    return {
        "Bias": each(own["bias"], 3),
        "ESE / SSD": each(own["ese"] / own["ssd"], 2),
        "Coverage": each(own["coverage"], 3),
        "RE": each(own["relative_efficiency"], 2),
        "Failed": int(result["failed"]),
    }
