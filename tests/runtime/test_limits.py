"""Memory limits, and other libraries' limits."""

import threading
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import dyadreg
from dyadreg import DyadregError, simulate
from dyadreg.design.formula.matrix import Matrix
from dyadreg.design.network import counting
from dyadreg.runtime import limits
from dyadreg.runtime.parallel import one_blas_thread
from tests.networks import FORMULA, network
from tests.processes import linux_only, python

WIDE = {
    "C(g)": "needs about",
    "C(j)": "limit of 200",
    "C(rare)": "limit of 200",
    "i(rare)": "limit of 200",
    "C(s):C(r)": "limit of 200",
}


@pytest.mark.parametrize("term", WIDE)
def test_a_factor_is_refused_before_it_is_expanded(term, monkeypatch):
    i, j = np.indices((300, 300)).reshape(2, -1)
    rare = np.where(np.arange(len(i)) < 3000, np.arange(len(i)), 0)
    data = pd.DataFrame(
        {"i": i, "j": j, "y": i % 7, "g": (i + j) % 190, "rare": rare, "s": i % 60, "r": j % 60}
    )
    monkeypatch.setattr(limits, "available_memory", lambda: 3e8)
    monkeypatch.setattr(Matrix, "build", lambda *args: pytest.fail("it was expanded"))
    with pytest.raises(DyadregError, match=WIDE[term]):
        dyadreg.distreg(f"y ~ {term} | i + j", data)


def test_counting_is_linear_in_the_groups(monkeypatch):
    one, count, cells = network(6), counting._count, []
    monkeypatch.setattr(
        counting, "_count", lambda g, e: cells.append(g.n_senders**2) or count(g, e)
    )
    totals = []
    for groups in (4_000, 16_000):
        data = one.iloc[np.tile(one.index, groups)].assign(t=np.repeat(range(groups), len(one)))
        cells.clear()
        dyadreg.distreg("y ~ a | i^t + j^t", data)
        totals.append(sum(cells))
    assert totals[1] < 5 * totals[0]


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/a/b", "a/memory.max"),
        ("3:cpu:/x\n9:memory:/slurm/job", "memory/slurm/memory.limit_in_bytes"),
    ],
)
def test_a_containers_limit(line, file, tmp_path):
    for name, text in {"proc/self/cgroup": line, f"sys/fs/cgroup/{file}": "123\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert limits.container_room(tmp_path)[0] < 0  # This process alone takes more than 123 bytes.
    folder = (tmp_path / "sys/fs/cgroup" / file).parent
    for name in ("memory.current", "memory.usage_in_bytes"):
        (folder / name).write_text("100\n")
    (folder / "memory.stat").write_text("anon 93\ninactive_file 7\ntotal_inactive_file 7\n")
    assert limits.container_room(tmp_path) == [30]


def test_a_macs_free_memory_is_not_held_against_it(monkeypatch):
    memory = SimpleNamespace(total=16e9, available=1e9)
    monkeypatch.setattr(limits.psutil, "virtual_memory", lambda: memory)
    monkeypatch.setattr(limits, "container_room", list)
    monkeypatch.setattr(limits, "address_room", lambda: np.inf)
    for platform, room in (("darwin", 16e9), ("linux", 1e9)):
        monkeypatch.setattr(limits.sys, "platform", platform)
        assert limits.available_memory() == room


@pytest.mark.slow
@linux_only
def test_a_tight_limit_never_aborts():
    done = python("""
        import numpy as np, psutil, resource
        data, used = dyadreg.simulate.gravity(157), psutil.Process().memory_info().vms
        for room in (20, 200, 550):
            resource.setrlimit(resource.RLIMIT_AS, (used + room * 10**6, -1))
            try:
                model = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data)
                print(model.fit(np.arange(0.545, 0.9901, 0.005)).nobs)
            except dyadreg.DyadregError as error:
                print("the limit here" in str(error))
    """)
    assert done.stdout.split() == ["True", "True", "24492"]


@pytest.mark.slow
def test_without_the_compiler():
    done = python(
        """
        model = dyadreg.distreg("trade ~ ldist | exporter + importer", dyadreg.simulate.gravity(20))
        try:
            model.fit(0.6)
        except dyadreg.DyadregError as error:
            print(error, model.fit(0.6, method="bc").nobs)
        """,
        NUMBA_DISABLE_JIT="1",
    )
    assert "NUMBA_DISABLE_JIT" in done.stdout
    assert "380" in done.stdout


def blas_threads():
    return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}


needs_blas_control = pytest.mark.skipif(
    not blas_threads(), reason="threadpoolctl cannot control this BLAS, as with Apple's Accelerate"
)


@needs_blas_control
def test_any_thread_can_limit_blas_after_a_fit():
    before, seen = blas_threads(), []
    dyadreg.distreg(FORMULA, network(10))

    def limited():
        with threadpool_limits(1):
            seen.append(blas_threads())

    (thread := threading.Thread(target=limited)).start()
    thread.join()
    assert seen == [{1}]
    assert blas_threads() == before


@needs_blas_control
def test_the_last_thread_out_lifts_the_limit():
    before, inside, leave = blas_threads(), threading.Event(), threading.Event()

    def later():
        with one_blas_thread():
            inside.set()
            leave.wait()

    with one_blas_thread():
        (thread := threading.Thread(target=later)).start()
        inside.wait()
    still = blas_threads()
    leave.set()
    thread.join()
    assert still == {1}
    assert blas_threads() == before


def test_a_monte_carlo_is_the_same_on_any_number_of_cores():
    design = simulate.calibrated(dyadreg.distreg(FORMULA, network(110)), 0.5)
    one, two = (simulate.monte_carlo(design, 4, methods="bc", n_jobs=n) for n in (1, 2))
    assert one.estimates().equals(two.estimates())
