"""Write or read a file in a process of its own, so that its peak memory is its own."""

import json
import sys
import time

import pandas as pd

import icformula as icf
from tests.benchmarks.cohorts import TEXT_FILES
from tests.benchmarks.large_fit import peak_gigabytes


def main():
    task, path = json.loads(sys.argv[1])
    work = {"ours": icf.read_data, "pandas": pd.read_csv, **TEXT_FILES}[task]
    memory, wall, cpu = peak_gigabytes(), time.perf_counter(), time.process_time()
    work(path)
    print(
        json.dumps(
            [time.perf_counter() - wall, time.process_time() - cpu, peak_gigabytes() - memory]
        )
    )


if __name__ == "__main__":
    main()
