import pytest

from jaxsde._support import free_memory

MIB = 2**20
UNIFIED, LEGACY = "sys/fs/cgroup/slurm/job_7", "sys/fs/cgroup/memory/slurm/job_7"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(free_memory, "_ROOT", tmp_path)
    for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path


@pytest.mark.parametrize(
    ("files", "room"),
    [
        ({"sys/fs/cgroup/memory.max": 50 * MIB}, 50),
        ({"sys/fs/cgroup/memory/memory.limit_in_bytes": 50 * MIB}, 50),
        (
            {
                "proc/self/cgroup": "0::/slurm/job_7/step_0\n",
                f"{UNIFIED}/step_0/memory.max": "max",
                f"{UNIFIED}/memory.max": 50 * MIB,
                f"{UNIFIED}/memory.current": 30 * MIB,
                f"{UNIFIED}/memory.stat": f"anon 1\ninactive_file {20 * MIB}\n",
            },
            40,
        ),
        (
            {
                "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n",
                f"{LEGACY}/step_0/memory.limit_in_bytes": 2**63 - 4096,
                f"{LEGACY}/memory.limit_in_bytes": 50 * MIB,
            },
            50,
        ),
    ],
    ids=["container", "container, version 1", "job", "job, version 1"],
)
def test_the_limit_of_a_cgroup_is_seen(machine, files, room):
    for name, text in files.items():
        (machine / name).parent.mkdir(parents=True, exist_ok=True)
        (machine / name).write_text(str(text))
    assert free_memory.available() == room * MIB


def test_the_share_of_a_slurm_job_is_seen(machine, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "5")
    assert free_memory.available() < 10 * MIB
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    assert free_memory.available() > 10 * MIB
