"""``restore-nipype templates``."""

from argparse import Namespace

from restore_nipype.workflows.templates import BUILT_IN_NAMES, as_toml, load_template


def main(options: Namespace) -> int:
    if options.name:
        print(as_toml(load_template(options.name)), end="")
        return 0
    for name in BUILT_IN_NAMES:
        print(f"{name:10}{load_template(name).description}")
    return 0
