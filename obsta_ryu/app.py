"""The Ryu application: `ryu-manager obsta_ryu.app`. It hands events to the core, and sends the core's messages."""

import contextlib
import gc
import glob
import math
import os
import signal
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

from obsta_ryu.control.cluster_status import STUCK
from obsta_ryu.control.controller import Controller
from obsta_ryu.datasets.recording import Recording
from obsta_ryu.errors import ObstaError, UnavailableError
from obsta_ryu.openflow import internals, shortcut, tls, workarounds
from obsta_ryu.openflow.framework import App, cfg, event, handler, hub, ofp_event, ofproto
from obsta_ryu.startup.configuration import Configuration
from obsta_ryu.startup.reloading import Reloader
from obsta_ryu.startup.signals import on_signal
from obsta_ryu.startup.stores import open_store
from obsta_ryu.startup.warmup import warm_up
from obsta_ryu.startup.watchdog import Watchdog
from obsta_ryu.web.server import serve

BATCH = 256  # events, after which we send what we have even if more are waiting
COLLECTION_PAUSE = 1.0  # seconds between collections of young objects
TURN_TIME = 0.05  # seconds, after which a busy event loop lets Ryu's other green threads run
POLL_TIME = 0.5  # seconds between checks of the watchdog
# The handshake never ends on an auxiliary connection, if the switch does not list its ports there.
CONNECTED = [handler.CONFIG_DISPATCHER, handler.MAIN_DISPATCHER]
PARSED = [getattr(ofp_event, f"EventOFP{kind}") for kind in ("ErrorMsg", "Experimenter", "PortStatus", "RoleReply")]

Result = TypeVar("Result")


class EventCall(event.EventBase):  # type: ignore[misc]
    """Work that another thread hands to the event loop, which alone touches the core."""

    def __init__(self, function: Callable[[], None]) -> None:
        self.function = function


class Obsta(App):  # type: ignore[misc]
    OFP_VERSIONS = (ofproto.OFP_VERSION,)

    def __init__(
        self,
        *args: Any,
        configuration: Configuration | None = None,
        controller: Controller | None = None,
        **kwargs: Any,
    ) -> None:
        """Set up the app. `obsta controller` passes a configuration and a core; `ryu-manager` does not."""
        super().__init__(*args, **kwargs)
        self._alarms = hub.Queue()
        self._calls = hub.Queue()
        self._alarm = math.inf
        self._batched = 0
        self._collected_at = self._waited_at = 0.0
        self._idle = internals.idleness(self)
        workarounds.apply()
        shortcut.install(self._deliver)
        try:
            if configuration is None:
                tls.prepare(cfg.CONF)
                configuration = Configuration.read(_config_files())
            controller = controller or configuration.make_controller()
            self._watchdog = Watchdog(controller.settings.cluster_lease)
            self._store = open_store(controller, self._post, self._watchdog.trouble)
            self._driver = self._store.driver
            self._begin()
            warm_up(self._core.settings.algorithm)
            serve(lambda: self._driver.controller.settings, self.ask, self._store.commit, self._watchdog.trouble)
            on_signal(signal.SIGHUP, Reloader(self._driver, self._post, configuration).reload)
        except ObstaError as error:
            print(f"obsta: {error}", file=sys.stderr)
            raise SystemExit(error.exit_status) from None

    def _begin(self) -> None:
        """Begin with a new core. That counts its slots from the start, so it gets a new recording."""
        self._core, self._recording = self._driver.controller, None
        if self._core.settings.record_trace:
            self._recording = Recording(self._core.settings.record_trace)

    def start(self) -> None:
        # A full collection walks every tree and stops the loop for long, and the core makes next to no cycles.
        gc.freeze()
        gc.set_threshold(50_000, 10, 100_000)
        self._watchdog.beat()
        super().start()
        self.threads += map(hub.spawn, (self._keep_time, self._pass_calls, self._watch))
        self._store.start()

    def stop(self) -> None:
        self._alarms.put(None)
        self._calls.put(None)
        super().stop()

    def ask(self, function: Callable[[Controller], Result]) -> Result:
        """Run a function on the core, and return or raise what it does. Call it from any other thread."""
        answer = hub.Queue()

        def call() -> None:
            try:
                answer.put((function(self._driver.controller), None))
            except Exception as error:
                answer.put((None, error))

        self._post(call)
        result: Result
        while self._watchdog.trouble() != STUCK:
            with contextlib.suppress(hub.QueueEmpty):
                result, error = answer.get(timeout=POLL_TIME)
                if error is not None:
                    raise error
                return result
        raise UnavailableError(f"this controller does not work: {STUCK}")

    def _post(self, function: Callable[[], None]) -> None:
        """Have the event loop call a function. This never waits, even if the loop is stuck or not yet started."""
        self._calls.put(function)

    def _pass_calls(self) -> None:
        while function := self._calls.get():
            self._send(function)

    def _send(self, function: Callable[[], None]) -> None:
        """Have the event loop call a function, and wait while its queue is full."""
        self.send_event(self.name, EventCall(function))

    def _watch(self) -> None:
        while self.is_active:
            self._watchdog.report()
            hub.sleep(POLL_TIME)

    def _keep_time(self) -> None:
        """Wake the event loop at the latest alarm, and once a second in case it has failed to set one."""
        alarm: float | None = 0.0
        while alarm is not None:
            try:
                alarm = self._alarms.get(timeout=min(max(alarm - time.monotonic(), 0), 1))
            except hub.QueueEmpty:
                alarm = math.inf
                self._send(self._woken)

    def _woken(self) -> None:
        self._alarm = math.inf

    def _collect_garbage(self) -> None:
        """Collect young objects by the clock. Python goes by growth, so they would pile up until a failure's burst."""
        if (now := time.monotonic()) > self._collected_at + COLLECTION_PAUSE:
            self._collected_at = now
            gc.collect(1)

    def _follow_new_core(self) -> None:
        if self._recording:
            self._recording.close()
        try:
            self._begin()
        except ObstaError as error:
            self.logger.error("%s; forwarding goes on", error)
        gc.unfreeze()  # the old core is full of cycles
        gc.collect()
        gc.freeze()

    def _after_event(self, more: bool = False) -> None:
        self._batched += 1
        now, pressing = self._watchdog.beat(), self._driver.controller.pressing
        if pressing or self._batched >= BATCH or (not more and self._idle()):
            self._batched = 0
            try:
                self._advance()
            except Exception:
                self._driver.controller.journal.problems["internal"] += 1
                self._watchdog.failed()
            else:
                self._watchdog.succeeded()
        if pressing or now > self._waited_at + TURN_TIME:
            self._waited_at = now
            hub.sleep(0)  # the threads that send, elect and serve the API must not wait for the events either

    def _advance(self) -> None:
        if self._driver.controller is not self._core:
            self._follow_new_core()
        deadline = self._driver.advance()
        if self._recording and (recorder := self._driver.controller.recorder):
            self._recording.write([change._asdict() for change in recorder.take()])
        self._collect_garbage()
        if deadline < self._alarm:
            self._alarm = deadline
            self._alarms.put(deadline)

    @handler.set_ev_cls(EventCall)  # type: ignore[untyped-decorator]
    def _call(self, ev: EventCall) -> None:
        ev.function()
        self._after_event()

    @handler.set_ev_cls(ofp_event.EventOFPSwitchFeatures, handler.CONFIG_DISPATCHER)  # type: ignore[untyped-decorator]
    def _introduced(self, ev: Any) -> None:
        self._driver.introduced(ev.msg)
        self._after_event()

    @handler.set_ev_cls(ofp_event.EventOFPStateChange, [handler.MAIN_DISPATCHER, handler.DEAD_DISPATCHER])  # type: ignore[untyped-decorator]
    def _state_changed(self, ev: Any) -> None:
        if ev.state == handler.MAIN_DISPATCHER:
            self._driver.connected(ev.datapath)
        else:
            self._driver.disconnected(ev.datapath)
        self._after_event()

    @handler.set_ev_cls(PARSED, CONNECTED)  # type: ignore[untyped-decorator]
    def _parsed_message(self, ev: Any) -> None:
        self._driver.received_parsed(ev.msg)
        self._after_event()

    @handler.set_ev_cls(list(shortcut.EVENTS.values()), CONNECTED)  # type: ignore[untyped-decorator]
    def _shared_message(self, ev: Any) -> None:
        """Handle a message that has missed the fast path, since another app listens for its kind too."""
        self._driver.received(ev.msg.datapath, bytes(ev.msg.buf))
        self._after_event()

    def _deliver(self, messages: shortcut.Received) -> None:
        self._send(lambda: self._received(messages))

    def _received(self, messages: shortcut.Received) -> None:
        for place, (datapath, message) in enumerate(messages):
            try:
                if place:
                    self._after_event(more=True)
                self._driver.received(datapath, message)
            except Exception:  # as the framework does for an event; the other messages must not be lost with it
                self.logger.exception("a message from a switch could not be handled")


def _config_files() -> list[str]:
    """The files that the framework has read: those of `--config-file`, then those in each `--config-dir`."""
    files = list(cfg.CONF.config_file)
    for folder in cfg.CONF.config_dirs:
        files += sorted(glob.glob(os.path.join(glob.escape(folder), "*.conf")))
    return files
