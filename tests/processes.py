"""Run code in a process of its own."""

import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest

import dyadreg
from tests.networks import FORMULA, network

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's fork and limits")


def python(code, **env):
    for levels in (np.arange(0.4, 0.6, 0.025), 0.5):  # fills the kernels' cache
        dyadreg.distreg(FORMULA, network(20)).fit(levels)
    done = subprocess.run(
        [sys.executable, "-c", "import dyadreg\n" + textwrap.dedent(code)],
        capture_output=True, text=True, timeout=200, env=os.environ | env,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    return done
