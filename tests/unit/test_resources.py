import subprocess
import sys

import pytest

from dials_gmodel.errors import InputError
from dials_gmodel.io.jobs.cluster import parallel_map
from dials_gmodel.io.jobs.resources import cgroup_room


@pytest.mark.parametrize(
    ("line", "folder", "names", "unlimited"),
    [
        ("0::/batch/job", "", ("memory.max", "memory.current", "inactive_file"), "max"),
        (
            "4:memory:/batch/job",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
            2**63,
        ),
    ],
)
def test_the_limit_of_a_parent_control_group_counts(tmp_path, line, folder, names, unlimited):
    (tmp_path / "cgroup").write_text(f"2:cpu,cpuacct:/\n{line}\n")
    for group, limit in (("batch", 1000), ("batch/job", unlimited)):
        (place := tmp_path / folder / group).mkdir(parents=True)
        (place / names[0]).write_text(f"{limit}\n")
        (place / names[1]).write_text("700\n")
        (place / "memory.stat").write_text(f"anon 5\n{names[2]} 100\n")
    assert min(cgroup_room(tmp_path / "cgroup", tmp_path)) == 400


def test_ulimit_lowers_the_number_of_workers():
    code = """
import resource, psutil
from dials_gmodel.io.jobs.dispatch import thread_count
print(thread_count(8, 2_000_000))
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 450_000_000, -1))
print(thread_count(8, 2_000_000))
"""
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"8", b"2"]


def test_a_killed_worker_gives_a_short_error():
    def die(number):
        subprocess.run(["sh", "-c", "kill -9 $PPID"], check=False)

    with pytest.raises(InputError, match="was killed"):
        parallel_map(die, [1, 2], 2, 1, "multiprocessing")
