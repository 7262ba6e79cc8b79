import os
import sys

import pytest

from dials_gmodel.parallel import each_in_processes


@pytest.mark.parametrize(("platform", "forks"), [("linux", True), ("darwin", False)])
def test_only_linux_forks(monkeypatch, platform, forks):
    monkeypatch.setattr(sys, "platform", platform)
    found = each_in_processes(lambda k: (k, os.getpid()), range(4), 2)
    assert [k for k, _ in found] == [0, 1, 2, 3]
    assert (os.getpid() not in {pid for _, pid in found}) == forks
