"""The Ryu application: `ryu-manager obsta_ryu.app`. Events in, messages out, and nothing else."""

import gc
import glob
import math
import os
import signal
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

from obsta_ryu.control.controller import Controller
from obsta_ryu.datasets.recording import Recording
from obsta_ryu.errors import ObstaError
from obsta_ryu.openflow import repairs, shortcut, tls
from obsta_ryu.openflow.framework import App, cfg, event, handler, hub, ofp_event, ofproto
from obsta_ryu.startup.configuration import Configuration
from obsta_ryu.startup.keeper import keep
from obsta_ryu.startup.reloading import Reloader
from obsta_ryu.startup.signals import on_signal
from obsta_ryu.startup.warmup import warm_up
from obsta_ryu.web.server import serve

BATCH = 256  # events, after which we send what we have even if more are waiting
COLLECTION_PAUSE = 1.0  # seconds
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
        """`obsta controller` has read the configuration, and made its controller."""
        super().__init__(*args, **kwargs)
        self._alarms = hub.Queue()
        self._alarm = math.inf
        self._batched = 0
        self._collected_at = 0.0
        repairs.apply()
        shortcut.install(self._deliver)
        try:
            if configuration is None:
                tls.prepare(cfg.CONF)
                configuration = Configuration.read(_config_files())
            self._keeper = keep(controller or configuration.make_controller(), self._post)
            self._driver = self._keeper.driver
            self._begin()
            warm_up(self._core.settings.algorithm)
            serve(lambda: self._driver.controller.settings, self.ask, self._keeper.commit)
            on_signal(signal.SIGHUP, Reloader(self._driver, self._post, configuration).reload)
        except ObstaError as error:
            print(f"obsta: {error}", file=sys.stderr)
            raise SystemExit(error.exit_status) from None

    def _begin(self) -> None:
        """With a new core, which counts its slots from the start."""
        self._core, self._recording = self._driver.controller, None
        if self._core.settings.record_trace:
            self._recording = Recording(self._core.settings.record_trace)

    def start(self) -> None:
        # A full collection walks every tree and stops the loop for long, and the core makes next to no cycles.
        gc.freeze()
        gc.set_threshold(50_000, 10, 100_000)
        super().start()
        self.threads.append(hub.spawn(self._keep_time))
        self._keeper.start()

    def stop(self) -> None:
        self._alarms.put(None)
        super().stop()

    def ask(self, function: Callable[[Controller], Result]) -> Result:
        """From any other thread: run a function on the core, and return or raise what it does."""
        answer = hub.Queue()

        def call() -> None:
            try:
                answer.put((function(self._driver.controller), None))
            except Exception as error:
                answer.put((None, error))

        self._post(call)
        result: Result
        result, error = answer.get()
        if error is not None:
            raise error
        return result

    def _post(self, function: Callable[[], None]) -> None:
        """`send_event` would lose what comes before the framework has registered the app."""
        self._send_event(EventCall(function), None)

    def _keep_time(self) -> None:
        """Wake the event loop at the latest alarm, and once a second in case it has failed to set one."""
        alarm: float | None = 0.0
        while alarm is not None:
            try:
                alarm = self._alarms.get(timeout=min(max(alarm - time.monotonic(), 0), 1))
            except hub.QueueEmpty:
                alarm = math.inf
                self._post(self._woken)

    def _woken(self) -> None:
        self._alarm = math.inf

    def _collect_garbage(self) -> None:
        """By the clock. Python goes by growth, so young objects pile up in a steady state, until a failure's burst."""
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
        pressing = self._driver.controller.pressing
        if pressing or self._batched >= BATCH or (not more and self.events.empty()):
            self._batched = 0
            if self._driver.controller is not self._core:
                self._follow_new_core()
            deadline = self._driver.advance()
            if self._recording and (recorder := self._driver.controller.recorder):
                self._recording.write([change._asdict() for change in recorder.take()])
            self._collect_garbage()
            if deadline < self._alarm:
                self._alarm = deadline
                self._alarms.put(deadline)
        if pressing:
            hub.sleep(0)  # the threads that send must not wait for the events either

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
        """Another app listens for its kind too, so it has come the framework's way."""
        self._driver.received(ev.msg.datapath, bytes(ev.msg.buf))
        self._after_event()

    def _deliver(self, messages: shortcut.Received) -> None:
        self._post(lambda: self._received(messages))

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
