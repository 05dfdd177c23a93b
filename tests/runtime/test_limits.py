import math
import subprocess
import sys
from types import SimpleNamespace

import jax
import pytest

import mortjax as mj
from mortjax.inference.optimise import maximum as optimise
from mortjax.runtime import cgroups, parallel
from mortjax.runtime.memory import require_memory
from tests.toys import Walk, walk_data

GB = 10**9
V2 = "30 20 0:26 {root} {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw"
V1 = """31 20 0:27 {root} {top}/memory rw - cgroup cgroup rw,memory
32 20 0:28 {root} {top}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct
33 20 0:29 / {top}/unified rw - cgroup2 cgroup2 rw"""
IN_V1 = "5:memory:{0}\n4:cpu,cpuacct:{0}\n3:cpuset:/elsewhere\n0::/"
QUOTA_V1 = {"cpu.cfs_quota_us": "150000", "cpu.cfs_period_us": "100000"}
NO_LIMIT_V1 = {"memory.limit_in_bytes": 2**63 - 4096}
LAYOUTS = {
    "Slurm, version 2": (
        ("0::/slurm/job_7/step_0", V2, "/"),
        {
            "slurm/job_7/step_0": {"memory.max": "max", "cpu.max": "max 100000"},
            "slurm/job_7": {"memory.max": 2 * GB, "cpu.max": "150000 100000"},
            "slurm": {"memory.max": 64 * GB},
            "slurm/job_8": {"memory.max": 1, "cpu.max": "1 100000"},
        },
    ),
    "a container, version 2": (("0::/", V2, "/"), {"": {"memory.max": 2 * GB, "cpu.max": "150000 100000"}}),
    "Slurm, version 1": (
        (IN_V1.format("/slurm/job_7/step_0"), V1, "/"),
        {
            "memory": NO_LIMIT_V1,
            "memory/slurm/job_7": {"memory.limit_in_bytes": 2 * GB},
            "memory/slurm/job_7/step_0": NO_LIMIT_V1,
            "cpu,cpuacct": QUOTA_V1 | {"cpu.cfs_quota_us": -1},
            "cpu,cpuacct/slurm/job_7": QUOTA_V1,
        },
    ),
    "a container, version 1": (
        (IN_V1.format("/docker/abc"), V1, "/docker/abc"),
        {"memory": {"memory.limit_in_bytes": 2 * GB}, "cpu,cpuacct": QUOTA_V1},
    ),
}


def lay_out(folder, membership, files):
    groups, mounts, root = membership
    (folder / "cgroup").write_text(groups + "\n")
    (folder / "mountinfo").write_text(mounts.format(root=root, top=folder / "fs") + "\n")
    for group, content in files.items():
        (folder / "fs" / group).mkdir(parents=True, exist_ok=True)
        for name, value in content.items():
            (folder / "fs" / group / name).write_text(f"{value}\n")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_limits_of_a_control_group_are_kept(layout, tmp_path, monkeypatch, small):
    lay_out(tmp_path, *LAYOUTS[layout])
    assert cgroups.memory_left(0.5 * GB, tmp_path) == 1.5 * GB
    assert cgroups.cpu_quota(tmp_path) == 1.5
    left = cgroups.memory_left
    monkeypatch.setattr(cgroups, "memory_left", lambda _: left(0.5 * GB, tmp_path))
    with pytest.raises(MemoryError, match=r"1\.3 GB.*1\.5 GB .* job or container\. Lower draws= or chains="):
        mj.fit(mj.models.LeeCarter(), small, "nuts", draws=250_000)


def test_the_rest_of_the_group_counts_but_its_cached_files_do_not(tmp_path):
    files = {"memory.max": 4 * GB, "memory.current": 4 * GB, "memory.stat": f"anon {3 * GB}\nfile {GB}"}
    lay_out(tmp_path, ("0::/", V2, "/"), {"": files})
    assert cgroups.memory_left(0.5 * GB, tmp_path) == GB


def test_a_system_without_control_groups_has_no_such_limits(tmp_path):
    assert cgroups.memory_left(0, tmp_path) == cgroups.cpu_quota(tmp_path) == math.inf


@pytest.mark.parametrize(("quota", "threads"), [(0.5, 1), (2.5, 3), (math.inf, 64)])
def test_threads_keep_to_the_quota(monkeypatch, quota, threads):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(parallel, "_quota", lambda: quota)
    assert parallel.workers() == threads


def test_a_devices_memory_limits_only_what_is_held_on_it(monkeypatch):
    device = SimpleNamespace(memory_stats=lambda: {"bytes_limit": GB, "bytes_in_use": 0.9 * GB})
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    require_memory(1e7, "The draws", "Lower draws=.")
    with pytest.raises(MemoryError, match=r"0\.08 GB.*0\.10 GB of memory are left on the device"):
        require_memory(1e7, "The particles", "Lower particles=.", on_device=True)


LIMITED = """
import mortjax as mj
data = mj.example_data(ages=(70, 77), years=(2000, 2019))
fit = mj.fit(mj.models.LeeCarter(), data)
mj.forecast(fit, 30, draws=100)
mj.forecast(fit, 30, draws=2_500_000)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_a_request_beyond_a_real_ulimit_is_refused(flag):
    # On two cores, since each thread reserves address space.
    code = "import os; os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])" + LIMITED
    command = ["bash", "-c", f'ulimit {flag} 6000000 && exec "$@"', "bash", sys.executable, "-c", code]
    last = subprocess.run(command, capture_output=True, text=True).stderr.splitlines()[-1]
    assert last.startswith("MemoryError: The forecast would take 4.8 GB")
    assert last.endswith(f"under ulimit {flag}. Lower draws= or horizon=.")


@pytest.mark.parametrize(
    ("model", "method", "options", "name"),
    [
        (Walk(), "pmmh", {}, "particles"),
        (Walk(), "saem", {}, "particles"),
        (Walk(), "mle", {"likelihood": "particle"}, "particles"),
        (mj.models.StateSpaceLeeCarter(volatility="period"), "gibbs", {}, "particles"),
        (Walk(), "saem", {}, "paths"),
        (Walk(), "saem", {}, "iterations"),
        (Walk(), "pmmh", {}, "thin"),
        (Walk(), "mle", {"likelihood": "particle"}, "steps"),
        (Walk(), "nuts", {"log_likelihood": False}, "draws"),
        (Walk(), "nuts", {"log_likelihood": False}, "chains"),
        (Walk(), "nuts", {}, "max_depth"),
        (mj.models.LeeCarter(), "two_stage", {}, "starts"),
    ],
)
def test_an_option_too_large_for_memory_is_refused_before_the_search(
    monkeypatch, model, method, options, name
):
    monkeypatch.setattr(optimise, "_measure", lambda *_: pytest.fail("the search began"))
    with pytest.raises(MemoryError, match=rf"would take [\d,.]+ GB.*Lower .*{name}="):
        mj.fit(model, walk_data(), method, **options, **{name: 10**12})


def test_a_backtest_too_large_for_memory_is_refused_before_a_fit(small, monkeypatch):
    monkeypatch.setattr(
        "mortjax.evaluation.backtests.windows.fit", lambda *_, **__: pytest.fail("a fit began")
    )
    with pytest.raises(MemoryError, match="Lower draws= or horizon="):
        mj.backtest(mj.models.LeeCarter(), small, draws=10**12)
