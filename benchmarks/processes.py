"""Measurements that need a process of their own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

_PRELUDE = """
import re, numpy as np, fastinfl as fi
def megabytes(field):
    return int(re.search(field + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024 / 1e6
"""


def python(code, **env):
    return subprocess.check_output([sys.executable, "-c", code], env=os.environ | env, text=True)


def peak_megabytes(setup, job, beyond_setup=True):
    """The most resident memory during a job, by the kernel's own account."""
    if not Path("/proc/self/clear_refs").exists():
        pytest.skip("memory is measured on Linux only")
    reset = "open('/proc/self/clear_refs', 'w').write('5'); before = megabytes('VmRSS')"
    report = f"print(megabytes('VmHWM') - before * {beyond_setup})"
    return float(python("\n".join([_PRELUDE, setup, reset, job, report])))
