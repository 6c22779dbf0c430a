"""`obsta check-config`."""

import argparse

from obsta_ryu.cli.parser import Commands, add_command
from obsta_ryu.control.settings import describe


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "check-config",
        "check a config file, and list what it changes",
        "obsta check-config /etc/obsta/obsta.conf",
    )
    parser.add_argument("files", metavar="FILE", nargs="+", help="a later one overrides an earlier one")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from obsta_ryu.openflow.manager import read_framework_options
    from obsta_ryu.startup.configuration import make_controller

    settings = make_controller(arguments.files).settings
    read_framework_options(arguments.files)
    for name, default, _, part in describe().values():
        if (value := getattr(getattr(settings, part) if part else settings, name)) != default:
            shown = ", ".join(value) if isinstance(value, tuple) else value
            print(f"{name} = {'(set)' if name == 'api_token' else shown}")
    print("the settings are valid")
    return 0
