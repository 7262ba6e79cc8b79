import re
import shutil

import numpy as np
import pytest
from support import ROOT

from dials_gmodel import api


def test_the_examples_of_the_manual(work, tiny, tiny_truth, monkeypatch, capsys):
    shutil.copy(tiny / "gmodel.refl", work / "integrated.refl")
    monkeypatch.chdir(work)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.S):
        exec(example, names)
    ratio = names["background"] / tiny_truth.scatter.frame(5)
    assert np.abs(ratio - 1)[tiny_truth.exists].mean() < 0.025
    assert names["verdict"].ice
    assert "absent.pickle does not exist" in capsys.readouterr().out


@pytest.mark.parametrize(("frame", "panel"), [(12, 0), (-1, 0), (0, 1)])
def test_a_frame_or_panel_that_is_not_there(tiny, frame, panel):
    with pytest.raises(api.InputError, match="The model has"):
        api.frame_background(api.load_models(tiny / "background.pickle")[0], frame, panel)
