"""Connect the controller to where the operator's overrides are kept: nowhere, a file, or etcd with its election."""

import logging
import os
import signal
import threading
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from obsta_ryu.control.cluster_status import ClusterStatus, Trouble
from obsta_ryu.control.controller import Controller
from obsta_ryu.control.operator import overrides
from obsta_ryu.control.settings import Settings
from obsta_ryu.errors import InputError, UnavailableError
from obsta_ryu.openflow.driver import Driver
from obsta_ryu.openflow.framework import NativeThread, blocking, unpatched
from obsta_ryu.openflow.manager import exit_now
from obsta_ryu.openflow.standby import StandbyDriver
from obsta_ryu.startup.signals import on_signal
from obsta_ryu.store.campaign import Campaign
from obsta_ryu.store.etcd import Etcd
from obsta_ryu.store.history import Copy
from obsta_ryu.store.rows import Rows, changed
from obsta_ryu.store.shared_overrides import SharedOverrides
from obsta_ryu.store.state_file import StateFile

COMMIT_TIME = 3.0  # seconds, for each member of etcd

Post: TypeAlias = Callable[[Callable[[], None]], None]  # hands a function to the event loop

log = logging.getLogger("obsta")


def check_stores(settings: Settings) -> None:
    """Check the state file and etcd's settings, without writing or connecting."""
    if settings.state:
        StateFile(settings.state).load()
    if settings.cluster:
        Etcd(settings, COMMIT_TIME)


def open_store(controller: Controller, post: Post, trouble: Trouble) -> "Store":
    return ClusterStore(controller, post, trouble) if controller.settings.cluster else Store(controller, post)


class Store:
    """A lone controller's store of overrides: the state file, if there is one."""

    def __init__(self, controller: Controller, post: Post) -> None:
        """Put the file's overrides in force."""
        self._post = post
        self._file = StateFile(controller.settings.state) if controller.settings.state else None
        self._rows, self._first_history = _open(self._file) if self._file else Copy({})
        overrides.replace_all(controller, self._rows)
        self.driver = Driver(controller)

    def start(self) -> None:
        """Start the store's threads, if it has any, once the event loop runs."""

    def commit(self, changes: overrides.Changes) -> None:
        """Store changes, or raise `UnavailableError`. Only one thread may call it at a time."""
        try:
            self._store(changes)
        except UnavailableError as error:
            self._warn(str(error))
            raise

    def _store(self, changes: overrides.Changes) -> None:
        self._save(Copy(rows := changed(self._rows, changes)))
        self._rows = rows

    def _save(self, copy: Copy) -> None:
        if self._file:
            blocking(self._file.save, *copy)

    def _warn(self, text: str, kind: str = "not-stored") -> None:
        self._post(lambda: self.driver.controller.journal.warn(kind, text, text))


class ClusterStore(Store):
    """A cluster's store: etcd, with its election. The file is a copy, from which lost overrides are put back."""

    driver: StandbyDriver

    def __init__(self, controller: Controller, post: Post, trouble: Trouble) -> None:
        super().__init__(controller, post)
        self.driver = StandbyDriver(controller)
        etcd, copy = Etcd(controller.settings, COMMIT_TIME), Copy(self._rows, self._first_history)
        self._shared = SharedOverrides(etcd, copy, self._copy, self._conflict)
        self._campaign = Campaign(controller.settings, self._shared, trouble)
        self.driver.follow(self._campaign.status)

    def start(self) -> None:
        threading.Thread(target=self._run_campaign, daemon=True).start()
        NativeThread(target=self._campaign.keep_alive, args=[unpatched("time").sleep], daemon=True).start()
        for number in (signal.SIGINT, signal.SIGTERM):
            on_signal(number, self._resign)

    def _resign(self) -> None:
        self._campaign.resign()
        exit_now()

    def _run_campaign(self) -> None:
        try:
            self._campaign.run(self.driver.candidacy, lambda status: self._post(partial(self._follow, status)))
        except Exception:  # to go on would be to lead, or stand by, for ever
            log.exception("the election has failed")
            os._exit(1)

    def _follow(self, status: ClusterStatus) -> None:
        if self._rows is not self._shared.rows:
            self._rows = self._shared.rows
            overrides.replace_all(self.driver.controller, self._rows)
        self.driver.follow(status)

    def _store(self, changes: overrides.Changes) -> None:
        self._shared.commit(changes, self._campaign.lease)

    def _conflict(self, text: str, replaced: Rows | None) -> None:
        if self._file and replaced:
            try:
                text += f". What it had before is kept in {blocking(self._file.set_aside, replaced)}"
            except UnavailableError as error:
                text += f". What it had before cannot be kept: {error}"
        self._warn(text, "writes-differ")

    def _copy(self, copy: Copy) -> None:
        try:
            self._save(copy)
        except UnavailableError as error:
            self._warn(f"{error}; etcd has the overrides all the same")


def _open(file: StateFile) -> Copy:
    copy = file.load_copy()
    if not os.path.lexists(file.path):
        try:
            file.save(*copy)
        except UnavailableError as error:
            raise InputError(str(error)) from None
    log.info("the operator's overrides are kept in %s, which has %d", file.path, len(copy.rows))
    return copy
