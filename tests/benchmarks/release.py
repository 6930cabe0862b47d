"""Run a benchmark against the last release, so that one run gives the ratio of now to then."""

import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASE = "8700332"
ROOT = Path(__file__).parents[2]


def in_release(module, *arguments):
    """What `timing.in_new_process` gives, but with the released package.

    The benchmark is today's, so it may import only what the release has too. The result is None
    where git does not have the release, as in a shallow clone.
    """
    if (folder := _unpacked()) is None:
        return None
    # -P keeps the current folder, which holds today's package, off the path.
    command = [sys.executable, "-P", "-m", f"tests.benchmarks.{module}", json.dumps(arguments)]
    path = os.pathsep.join([folder.name, str(ROOT)])
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path}))


@functools.cache
def _unpacked():
    """A temporary folder that holds the released package, and is deleted at exit."""
    try:
        archive = subprocess.check_output(["git", "archive", RELEASE, "icformula"], cwd=ROOT)
    except (OSError, subprocess.CalledProcessError):
        print(f"git does not have the release {RELEASE}, so there are no ratios to it.")
        return None
    folder = tempfile.TemporaryDirectory()
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive, check=True)
    return folder
