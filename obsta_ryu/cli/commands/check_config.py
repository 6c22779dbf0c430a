"""`obsta check-config`: check the settings without starting the controller."""

import argparse

from obsta_ryu.cli.parser import Commands, add_command
from obsta_ryu.control.settings import SECRETS, describe


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "check-config",
        "check config files, and list the settings that differ from the defaults",
        "obsta check-config /etc/obsta/obsta.conf",
    )
    parser.add_argument("files", metavar="FILE", nargs="+", help="a config file; a later one takes precedence")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from obsta_ryu.openflow.manager import read_framework_options
    from obsta_ryu.startup.configuration import Configuration
    from obsta_ryu.startup.stores import check_stores

    settings = Configuration.read(arguments.files).make_controller().settings
    read_framework_options(arguments.files)
    check_stores(settings)
    values = settings.by_name()
    for name, default, *_ in describe().values():
        if (value := values[name]) != default:
            shown = ", ".join(value) if isinstance(value, tuple) else value
            print(f"{name} = {'(set)' if name in SECRETS else shown}")
    print("the settings are valid")
    return 0
