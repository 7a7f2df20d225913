"""`overturn` on published studies, beside the best known results. It prints the table in the docs.

The data are not part of the project. They are read from ``audits`` in the folder that
``FASTINFL_REFERENCE_DIR`` names. Each study runs in a process of its own, for its peak memory.
"""

import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import fastinfl as fi

FOLDER = Path(os.environ.get("FASTINFL_REFERENCE_DIR", "")) / "audits"
TIME_LIMIT = 10


class Study(NamedTuple):
    title: str
    file: str
    formula: str  # its first term is audited
    factors: tuple[str, ...]
    best_known: int
    peer_bound: str = ""
    site: str | None = None
    groups: str | None = None
    log_of: str | None = None


LIGHTS = "log_gdp ~ lights_x_autocracy + autocracy + autocracy2 + lights"
CASH = "consumption ~ treated + . - village - region"
TRIALS = {
    "Mongolia": 15, "Mexico": 1, "Bosnia": 13, "India": 6, "Morocco": 11, "Philippines": 9,
    "Ethiopia": 1,
}  # fmt: skip
STUDIES = [
    Study("night lights", "nightlights", LIGHTS, ("country", "year"), 110, "29"),
    Study("voting rights", "voting_rights", "rate ~ covered + urban", ("state", "year"), 28, "12"),
    Study("cash, poor", "cash_poor", CASH, ("region",), 224, "54"),
    Study("cash, poor, log land", "cash_poor", CASH, ("region",), 224, "119", log_of="hectareas"),
    Study("cash, not poor", "cash_nonpoor", CASH, ("region",), 26, "15"),
    Study("synthetic", "synthetic", "Y ~ X1 + X2 + X3 + X4 - 1", (), 320, "113"),
    Study(
        "minimum wage", "minimum_wage", "employment ~ nj:after + nj + after", (), 10, groups="store"
    ),
    *(
        Study(f"microcredit, {s}", "microcredit", "profit ~ treated", (), k, site=s)
        for s, k in TRIALS.items()
    ),
]


def audit(study, absorbed):
    data = pd.read_csv(FOLDER / f"{study.file}.csv.gz")
    data = data[data["site"] == study.site] if study.site else data
    if study.log_of:
        data[study.log_of] = np.log1p(data[study.log_of])
    effects = "".join(f" + C({factor})" for factor in study.factors)
    effects = " | " + " + ".join(study.factors) if absorbed else effects
    fit, term = fi.fit_formula(study.formula + effects, data), study.formula.split()[2]
    start = time.perf_counter()
    found = fi.overturn(fit, term, time_limit=TIME_LIMIT, groups=study.groups, progress=False)
    seconds = time.perf_counter() - start
    count = len(found.groups if study.groups else found.rows)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    return fit.n, count, found.lower_bound, seconds, megabytes


def main():
    if not FOLDER.is_dir():
        print("Skipped: FASTINFL_REFERENCE_DIR does not name a folder with the studies.")
        return
    print("| study | n | best known | found | OHARE's bound | our bound | seconds | MB |")
    print("| --- |" + " ---: |" * 7)
    fresh = {"mp_context": multiprocessing.get_context("spawn"), "max_tasks_per_child": 1}
    with ProcessPoolExecutor(1, **fresh) as pool:
        for study in STUDIES:
            for absorbed in (True, False) if study.factors else (False,):
                n, count, bound, seconds, megabytes = pool.submit(audit, study, absorbed).result()
                title = study.title + ", with dummies" * (bool(study.factors) and not absorbed)
                cells = f"{n:,}", study.best_known, count, study.peer_bound, bound
                line = " | ".join(map(str, [title, *cells, f"{seconds:.1f}", megabytes]))
                print(f"| {line} |", flush=True)


if __name__ == "__main__":
    main()
