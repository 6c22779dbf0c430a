"""On Open vSwitch under numbered traffic: the operator's commands, a restart with `state`, and SIGHUP."""

import signal

from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.machine.processes import wait_until
from tests.network.support import (
    PROMPT_HOSTS,
    RYU_MANAGER,
    aside,
    assert_exactly_once,
    ping,
    ring,
    set_up_tree,
    wait_log,
    wait_no_stale_rule,
)


@aside
def test_writes_outlast_a_kill_and_settings_change_under_traffic(emulate, obsta, tmp_path, monkeypatch):
    settings = {"state": tmp_path / "state.db", "algorithm": "spt", "drain_time": 0.5, **PROMPT_HOSTS}
    settings["record_trace"] = tmp_path / "trace.csv"
    network, controller = emulate(ring(5), command=(*RYU_MANAGER, "obsta_ryu.app"), **settings)
    source, viewer, silent, listed = map(network.host, ("s1", "s3", "s4", "s5"))
    receivers, _ = set_up_tree(controller, source, [viewer])
    sender = source.send(GROUP, rate=200, size=200)
    monkeypatch.setenv("OBSTA_API_TOKEN", controller.api.token)

    def command(*words):
        return obsta(*words, "--api", controller.api.address)

    assert command("join", GROUP, f"s4:{silent.port}")[0] == command("weight", "s4", "s5", 1.5)[0] == 0
    assert command("drain", "s2", "--wait") == (0, "switch s2 is drained\nswitch s2 is empty\n", "")
    tap, overrides = network.tap(), command("show", "writes")[1]
    controller.revive()
    assert command("show", "writes")[1] == overrides
    assert len(overrides.splitlines()) == 3
    wait_no_stale_rule(network, controller.wait_tree(source, GROUP, [viewer, silent]))

    original = controller.config_file.read_text()

    def reload(text, expected):
        controller.config_file.write_text(text)
        controller.process.send_signal(signal.SIGHUP)
        wait_log(controller, expected)

    reload(original + "alpha = much\nunicast = true\n", "the settings stay as they were: alpha must be a number")
    assert not controller.api.get("topology")["unicast"]
    reload(original + f"static_joins = {GROUP}@s5:{listed.port}\ntable = 7\n", "only a restart changes table")
    controller.wait_tree(source, GROUP, [viewer, silent, listed])
    assert not (tmp_path / "trace-3.csv").exists()  # each takeover starts a trace
    more = "unicast = true\nfast_failover = true\nstream_rates = 239.0.0.0/8=5\n"
    reload(original.replace("spt", "st") + more, "changed algorithm, static_joins, unicast, stream_rates, fast_f")
    wait_until((tmp_path / "trace-3.csv").exists, "the takeover")
    controller.wait_ready()
    ping(source, viewer.address)
    (tree,) = controller.api.get("groups", group=GROUP)[0]["trees"]
    assert (tree["declared_mbps"], command("show", "writes")[1]) == (5, overrides)
    assert "join" in (tmp_path / "trace-3.csv").read_text()  # the second is the restart's
    assert not [frame for frame in tap.frames(sender) if frame.interface.startswith("s2-")]

    assert command("undrain", "s2")[0] == 0
    assert command("drain", "s4", "s5", "--wait")[0] == 0
    wait_until(lambda: any(frame.interface.startswith("s2-") for frame in tap.frames(sender)), "the way back", 10)
    assert_exactly_once(sender, receivers)
