"""`obsta controller`: the app, with its settings as flags."""

import argparse
import signal

from obsta_ryu.cli.parser import Commands, add_command
from obsta_ryu.control.settings import describe


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "controller",
        "run the controller, on Ryu or on os-ken",
        "obsta controller --topology TataNld --algorithm obsta --beta 0.3",
    )
    parser.add_argument(
        "--listen-host", metavar="HOST", help="the address on which to listen for switches (default: all)"
    )
    parser.add_argument(
        "--listen-port", metavar="PORT", type=int, help="the port on which to listen for switches (default: 6653)"
    )
    parser.add_argument(
        "--config-file",
        metavar="FILE",
        action="append",
        default=[],
        help="a file with settings in its [obsta] section; may be repeated, and flags take precedence",
    )
    settings = parser.add_argument_group("settings", "Times are in seconds. Lists are separated by commas.")
    for name, default, help, _ in describe().values():
        shown = ",".join(default) if isinstance(default, tuple) else str(default)
        settings.add_argument(
            f"--{name.replace('_', '-')}",
            metavar="VALUE",
            help=f"{help} (default: {shown or 'none'})".replace("%", "%%"),
            **({"nargs": "?", "const": "true"} if isinstance(default, bool) else {}),  # type: ignore[arg-type]
        )
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until the app is there to take it
    from obsta_ryu.openflow import manager
    from obsta_ryu.startup.configuration import Configuration

    flags = {name: text for name in describe() if (text := getattr(arguments, name)) is not None}
    configuration = Configuration.read(arguments.config_file, flags)
    prepared = {"configuration": configuration, "controller": configuration.make_controller()}
    manager.run(arguments.listen_host, arguments.listen_port, arguments.config_file, **prepared)
