"""Controllers for a real etcd: the election alone in a thread, or the whole process with one scripted switch."""

import contextlib
import json
import os
import shutil
import struct
import sys
import threading
import urllib.error
import urllib.request
from pathlib import Path

import requests

from obsta_ryu.base.endpoint import Endpoint
from obsta_ryu.control.cluster_status import Candidacy
from obsta_ryu.control.settings import parse_settings
from obsta_ryu.errors import ObstaError
from obsta_ryu.machine import processes
from obsta_ryu.machine.processes import wait_until
from obsta_ryu.store.campaign import Campaign
from obsta_ryu.store.etcd import Etcd
from obsta_ryu.store.history import Copy
from obsta_ryu.store.shared_overrides import SharedOverrides
from obsta_ryu.store.state_file import StateFile
from obsta_ryu.web.client import Client
from tests.openflow.stand_in import StandIn

ROOT = Path(__file__).parents[2]
URL = "http://127.0.0.1:2379"
QUICK = "--heartbeat-interval=20", "--election-timeout=200", "--bcrypt-cost=4"
LOGIN = {"cluster_user": "root", "cluster_password": "sesame"}
ROLE_REQUEST = 24

# `obsta controller`, whose core does what the word in a file says
FAULTY = """
import pathlib, sys
from time import sleep  # which Ryu has not yet made green
from obsta_ryu.cli.main import main
from obsta_ryu.control.controller import Controller
from obsta_ryu.startup import watchdog
from obsta_ryu.store import election
watchdog.LEASES, election.HEAD_START = 2, 0.3
order, advance = pathlib.Path(sys.argv.pop(1)), Controller.advance
def faulty(controller, now):
    if order.read_text() == "raise":
        raise RuntimeError("a bug")
    if order.read_text() == "dawdle":
        sleep(3)
        order.write_text("")
    while order.read_text() == "hang":
        sleep(0.05)
    return advance(controller, now)
Controller.advance = faulty
main()
"""


def etcdctl(*words):
    return processes.run(["etcdctl", *words], env={"PATH": os.environ["PATH"], "ETCDCTL_API": "3"})


def turn_on_users():
    for words in ("user add root:sesame", "user grant-role root root", "auth enable"):
        etcdctl(*words.split())


def restore(etcd, snapshot):
    etcd.kill()
    shutil.rmtree(etcd.data)
    etcdctl("snapshot", "restore", snapshot, f"--data-dir={etcd.data}")
    etcd.start(*QUICK)


def fill_up():
    """Raise the alarm that etcd raises when it reaches its quota."""
    with requests.Session() as session:
        session.trust_env = False
        member = session.post(f"{URL}/v3/maintenance/status", json={}, timeout=10).json()["header"]["member_id"]
        alarm = {"action": "ACTIVATE", "alarm": "NOSPACE", "memberID": member}
        session.post(f"{URL}/v3/maintenance/alarm", json=alarm, timeout=10).raise_for_status()


class Candidate:
    def __init__(self, name, rows=(), history=None, **settings):
        settings = parse_settings({"cluster": URL, "cluster_name": name} | settings)
        self.etcd, self.copies, self.conflicts, self.reports = Etcd(settings, 5), [], [], []
        self.candidacy, self.trouble = Candidacy(1, 0), None
        copy = Copy(dict(rows), history)
        self.overrides = SharedOverrides(
            Etcd(settings, 5), copy, self.copies.append, lambda *told: self.conflicts.append(told)
        )
        self.election = Campaign(settings, self.overrides, lambda: self.trouble)
        threading.Thread(
            target=self.election.run, args=(lambda: self.candidacy, self.reports.append), daemon=True
        ).start()

    def leads(self, above=0):
        def generation():
            term = self.election.status.term
            return term and term.generation > above and term

        return wait_until(generation, "a term", 20)

    def commit(self, changes):
        self.overrides.commit(changes, self.election.lease)

    def has(self, rows):
        wait_until(lambda: self.overrides.rows == rows and self.election.status.leader, "the overrides", 20)

    def complains(self, text):
        wait_until(lambda: text in (self.election.status.problem or ""), text, 20)

    def takes_turns(self, count):
        enough = len(self.reports) + count
        wait_until(lambda: len(self.reports) >= enough, "the election to go on", 20)


def _grant_roles(switch, kind, xid, body):
    if kind == ROLE_REQUEST:
        role, generation = struct.unpack("!I4xQ", body)
        switch.send(kind + 1, xid, struct.pack("!I4xQ", role or 1, generation))
    return kind == ROLE_REQUEST


class Node:
    """A controller's process. `root` is the folder of its release, and with `faulty` it obeys `order`."""

    def __init__(self, number, folder, framework="ryu", root=ROOT, faulty=False, **settings):
        self.name, self.root, self._port = f"c{number}", root, 6660 + number
        self.state, self._log, self._order = (folder / f"{self.name}.{kind}" for kind in ("db", "log", "order"))
        self.api = Client(Endpoint("127.0.0.1", 8660 + number), "secret", 5)
        settings |= {"cluster": URL, "cluster_name": self.name, "state": self.state, "listen_port": self._port}
        settings |= {"api": self.api.address, "api_token": "secret", "algorithm": "spt", "listen_host": "127.0.0.1"}
        self._command = [
            sys.executable,
            *(("-c", FAULTY, self._order) if faulty else ("-m", "obsta_ryu")),
            "controller",
        ]
        self._command += [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
        self._environment = os.environ | {"OBSTA_FRAMEWORK": framework}
        self._switches = contextlib.ExitStack()
        self.order("")
        self.start()

    def start(self):
        with self._log.open("a") as log:
            self.process = processes.spawn(self._command, stderr=log, cwd=self.root, env=self._environment)

    def stop(self):
        self.process.terminate()
        assert self.process.wait(10) == 0

    def kill(self):
        processes.end(self.process)
        self._switches.close()

    def order(self, word):
        (new := self._order.with_suffix(".new")).write_text(word)
        new.replace(self._order)

    def has_done_as_ordered(self):
        return not self._order.read_text()

    def log(self):
        return self._log.read_text()

    def expect(self, text):
        wait_until(lambda: text in self.log(), f"{text!r} from {self.name}", 20)

    def view(self, subject="cluster"):
        with contextlib.suppress(ObstaError):
            return self.api.get(subject)
        return {}

    def leads(self):
        wait_until(lambda: self.view().get("role") == "leader", f"{self.name} to lead", 30)

    def follows(self, leader):
        def listed():
            names = {each["name"]: each["leads"] for each in self.view().get("controllers", ())}
            return names == {self.name: False, leader.name: True}

        wait_until(listed, f"{self.name} to follow {leader.name}", 30)

    def get(self, path, timeout=5):
        """The status and the body, without a token. The status is None if there is no answer."""
        try:
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with opener.open(f"http://{self.api.address}{path}", timeout=timeout) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, json.load(error)["error"]
        except OSError:
            return None, ""

    def drain(self, dpid, drained=True):
        """A switch must have connected before it can be drained."""
        if drained:
            self._switches.enter_context(StandIn(self._port, dpid, script=_grant_roles))
            wait_until(lambda: dpid in [each["dpid"] for each in self.view("topology")["switches"]], "the switch", 20)
        self.api.request("PUT", "switches", {"switch": dpid, "drained": drained})

    def has_drained(self, *dpids):
        """Wait until just these drains are in force, and in its file."""

        def there():
            in_force = [each["switches"][0] for each in self.view("writes").get("writes", ())]
            return in_force == list(dpids) and StateFile(str(self.state)).load() == {f"drain/{n}": True for n in dpids}

        wait_until(there, f"{self.name} to have drained {dpids}", 20)
