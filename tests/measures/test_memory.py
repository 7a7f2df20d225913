"""A request that cannot fit in memory is refused before it allocates."""

import subprocess
import sys

import dask.array as da
import numpy as np
import pytest

import fastinfl as fi
from fastinfl.deletion import budget

CAPPED = """
import resource, numpy as np, pandas as pd, fastinfl as fi
rng = np.random.default_rng(0)
X = pd.DataFrame({"x": rng.random(300_000), "g": pd.Categorical(rng.integers(500, size=300_000))})
fit = fi.fit(X, rng.random(300_000), workers=1)
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 10**9, held + 10**9))
try:
    fi.influence(fit, "dfbetas", workers=1)
except fi.InputError as error:
    print(error)
print(len(fi.influence(fit, "cooks_d", workers=1)))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_under_a_limit_on_the_address_space():
    done = subprocess.run(
        [sys.executable, "-c", CAPPED], capture_output=True, text=True, check=True
    )
    refusal, rows = done.stdout.splitlines()
    assert "'dfbetas' for 300,000 rows takes about 1.2 GB" in refusal
    assert "write_influence" in refusal
    assert rows == "300000"


@pytest.mark.parametrize(
    ("own", "folder", "limit", "used", "cached"),
    [
        ("0::/jobs/7", "jobs", "max", "current", "inactive_file"),
        ("4:memory:/unmounted", "memory", "limit_in_bytes", "usage_in_bytes", "total_active_file"),
    ],
)
def test_a_container_leaves_its_limit_less_its_use(
    tmp_path, monkeypatch, own, folder, limit, used, cached
):
    files = {f"memory.{limit}": "9000", f"memory.{used}": "7000", "memory.stat": f"{cached} 500"}
    files = {f"sys/fs/cgroup/{folder}/{name}": content for name, content in files.items()}
    for name, content in (files | {"proc/self/cgroup": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    monkeypatch.setattr(budget, "_ROOT", tmp_path)
    assert budget.free_bytes() == 2500


def test_every_table_of_all_rows_is_refused(monkeypatch, base):
    x, y = np.random.default_rng(0).normal(size=(2, 500_000))
    fit, lazy = fi.fit(x, y), fi.influence(fi.fit(da.from_array(x[:, None]), da.from_array(y)))
    rows = fi.influence(fit)
    rows.to_polars()  # which shares the memory, so that any other frame needs a copy
    monkeypatch.setattr(budget, "free_bytes", lambda: 10**7)
    for request in (
        lambda: fi.influence(fit),
        lambda: fi.screen(fit, top=10**9),
        lambda: fi.depth(fit),
        lambda: fi.evidence(fit),
        lambda: fi.detachment(fit, [0]),
        rows.to_pandas,
        rows.flags,
        lazy.to_pandas,
    ):
        with pytest.raises(fi.InputError, match="GB are free"):
            request()
    assert rows.to_markdown(top=2).count("\n") == lazy.to_markdown(top=2).count("\n") == 4
    assert len(fi.screen(fit)) == 100
    monkeypatch.setattr(budget, "free_bytes", None)  # a small fit does not ask
    fi.influence(fi.fit(*base)).to_pandas()
