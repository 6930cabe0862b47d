"""Check that a built wheel and an install from a git URL run the main job outside the checkout."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def run(*command, **options):
    return subprocess.run([str(part) for part in command], check=True, text=True, **options)


def check(name, requirement, folder):
    # Only the package is installed afresh; its dependencies come from this environment.
    target, pip = folder / name, [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
    run(*pip, "--target", target, requirement)
    outside = {
        "cwd": folder,
        "env": {**os.environ, "PYTHONPATH": str(target)},
        "capture_output": True,
    }
    where = run(
        sys.executable, "-c", "import icformula; print(icformula.__file__)", **outside
    ).stdout
    printed = run(sys.executable, "demo.py", **outside).stdout
    reopened = run(target / "bin" / "icformula", "summary", "wilms.nc", **outside).stdout
    if not where.startswith(str(target)) or "Update" not in reopened or reopened not in printed:
        raise SystemExit(f"The {name} install, at {where}, printed:\n{printed}\n{reopened}")
    print(f"The {name} install runs the main job.")


def main():
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary).resolve()
        shutil.copy(ROOT / "tutorials" / "demo.py", folder)
        run(sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT, capture_output=True)
        check("wheel", next(folder.glob("*.whl")), folder)
        check("git", f"git+{ROOT.as_uri()}", folder)


if __name__ == "__main__":
    main()
