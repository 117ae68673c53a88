"""python -m bench [SECTION ...]"""

import argparse
import platform
from importlib import import_module

from gpurare.backends import open_backend
from gpurare.execution.settings import usable_threads

SECTIONS = ["kernels", "precision", "defaults", "curves", "processes", "peers", "sizes", "papers", "references"]
SECTIONS += ["gpu_launches", "gpu_static", "gpu_timed"]
SLOW_SECTIONS = ["books", "joint", "joint_peers", "walks", "coverage", "everyday"]


def main() -> None:
    parser = argparse.ArgumentParser(description=f"By default, all but {', '.join(SLOW_SECTIONS)}.")
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS + SLOW_SECTIONS))
    chosen = parser.parse_args().sections or SECTIONS
    if unknown := set(chosen) - {*SECTIONS, *SLOW_SECTIONS}:
        parser.error(f"unknown section {unknown.pop()}")
    print(f"{platform.machine()}, {usable_threads()} threads, {open_backend('cpu').describe()}")
    for section in chosen:
        import_module(f"bench.{section}").run()


main()
