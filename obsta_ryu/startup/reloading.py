"""Read the settings again, and change those that can change."""

import logging
from functools import partial

import networkx as nx

from obsta_ryu.control.controller import Controller
from obsta_ryu.control.settings import CHANGED_BY_RESTART, CHANGED_IN_PLACE, parse_settings
from obsta_ryu.errors import InputError
from obsta_ryu.openflow.driver import Driver
from obsta_ryu.startup.configuration import Configuration
from obsta_ryu.startup.stores import Post
from obsta_ryu.startup.warmup import warm_up


class Reloader:
    def __init__(self, driver: Driver, post: Post, configuration: Configuration) -> None:
        self._driver = driver
        self._post = post
        self._first = configuration

    def reload(self) -> None:
        """Read the files, and post the change to the event loop. Call it from another thread."""
        first = self._first
        try:
            latest = Configuration.read(first.files, first.flags)
            if first.written and not latest.written:  # as when an editor has failed to save it
                raise InputError(f"there is no setting in {', '.join(first.files)} any more")
            asked = parse_settings({**latest.written, **latest.flags}).by_name()
            written = {name: text for name, text in latest.written.items() if name not in CHANGED_BY_RESTART}
            written |= {name: text for name, text in first.written.items() if name in CHANGED_BY_RESTART}
            model = latest._replace(written=written).make_controller()
        except InputError as error:
            self._post(partial(self._refuse, str(error)))
            return
        unchanged = [name for name, value in model.settings.by_name().items() if asked[name] != value]
        unchanged += sorted({name for name, _ in latest.for_framework.items() ^ first.for_framework.items()})
        if model.settings.algorithm != self._driver.controller.settings.algorithm:
            warm_up(model.settings.algorithm)
        self._post(partial(self._change, model, unchanged))

    def _refuse(self, cause: str) -> None:
        journal = self._driver.controller.journal
        journal.problems["settings"] += 1
        journal.note("settings", f"the settings stay as they were: {cause}", level=logging.WARNING)

    def _change(self, model: Controller, unchanged: list[str]) -> None:
        controller = self._driver.controller
        before, topology, journal = controller.settings.by_name(), controller.topology, controller.journal
        names = [name for name, value in model.settings.by_name().items() if before[name] != value]
        inventory, switches = model.topology.inventory, controller.fabric.switches
        if "topology" not in names and not nx.utils.graphs_equal(topology.inventory.graph, inventory.graph):
            names.append("the topology file")
        if CHANGED_IN_PLACE.issuperset(names):
            controller.change_settings(model.settings)
        elif disconnected := {dpid for link in topology.up for dpid in link.switches if not switches[dpid].ready}:
            title = topology.inventory.switch_title(min(disconnected))
            self._refuse(f"switch {title} has no connection, so its rules cannot be read. Try again when it has one")
            return
        else:
            self._driver.renew(model.settings, inventory)
        journal.note("settings", f"the settings are read again: changed {', '.join(names) or 'nothing'}")
        if unchanged:
            journal.note("settings", f"only a restart changes {', '.join(unchanged)}", level=logging.WARNING)
