"""Print the path of the parameter file that makes xia2 integrate with gmodel."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import dials_gmodel


def phil_file() -> Path:
    """Return the file, from an installed package or from a checkout."""
    package = Path(dials_gmodel.__file__).resolve().parent
    installed = package / "phil" / "gmodel.phil"
    return installed if installed.exists() else package.parent / "phil" / "gmodel.phil"


def run(args: Sequence[str] | None = None) -> None:
    """Run dials_gmodel.phil_file."""
    argparse.ArgumentParser(prog="dials_gmodel.phil_file", description=__doc__).parse_args(args)
    print(phil_file())


if __name__ == "__main__":
    run()
