import shutil
import subprocess

import pytest

NEEDS_HAVEN = 'if (!requireNamespace("haven", quietly = TRUE)) quit(status = 3)\n'


@pytest.fixture(scope="module")
def from_r(request, tmp_path_factory):
    """The folder of the files that the test module's R_SCRIPT writes."""
    pytest.importorskip("rdata")
    if not shutil.which("Rscript"):
        pytest.skip("needs Rscript to write R, SAS, SPSS and Stata files")
    folder = tmp_path_factory.mktemp("r")
    (folder / "write.R").write_text(NEEDS_HAVEN + request.module.R_SCRIPT)
    run = subprocess.run(["Rscript", "write.R"], cwd=folder, capture_output=True, text=True)
    if run.returncode == 3:
        pytest.skip("needs R's haven package")
    assert run.returncode == 0, run.stderr
    return folder
