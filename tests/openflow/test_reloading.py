"""Reading the settings again."""

import pytest

from obsta_ryu.openflow.driver import Driver
from obsta_ryu.startup.configuration import Configuration
from obsta_ryu.startup.reloading import Reloader
from tests.model.world import World, ring

FIRST = "[DEFAULT]\nofp_tcp_listen_port = 6653\n[obsta]\nalgorithm = spt\nbeta = 0.5\n"


@pytest.fixture
def start(tmp_path):
    def start(first=FIRST, **flags):
        (file := tmp_path / "obsta.conf").write_text(first)
        configuration = Configuration.read([str(file)], flags)
        driver = Driver(configuration.make_controller())
        reloader = Reloader(driver, lambda function: function(), configuration)

        def reload(text):
            file.unlink() if text is None else file.write_text(text)
            reloader.reload()
            return [record.text for record in driver.controller.journal.take() if record.kind == "settings"]

        return driver, reload

    return start


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "obsta.conf"),
        ("", "there is no setting in"),
        ("[obsta]\nbeta = 0.1\ntable = 0\n", "table must be from 1"),
        ("[obsta]\nbeta = 0.1\nbetta = 1\n", "did you mean beta?"),
        ("[obsta]\nbeta = 0.1\nstatic_joins = 239.1.1.1@nowhere:1\n", "there is no switch 'nowhere'"),
        ("[obsta]\nbeta = 0.1\ntopology = /nonexistent.csv\n", "nonexistent.csv"),
    ],
)
def test_a_bad_file_changes_nothing(start, text, cause):
    driver, reload = start()
    before = driver.controller, driver.controller.settings
    (line,) = reload(text)
    assert line.startswith("the settings stay as they were") and cause in line
    assert (driver.controller, driver.controller.settings) == before


def test_what_cannot_change_is_named_each_time_and_a_flag_still_wins(start):
    driver, reload = start(alpha="0.3")
    text = FIRST.replace("6653", "6654").replace("0.5", "0.9") + "table = 9\nstate = x.db\nalpha = 2\n"
    unchanged = "only a restart changes table, state, ofp_tcp_listen_port"
    assert reload(text) == ["the settings are read again: changed beta", unchanged]
    core, settings = driver.controller, driver.controller.settings
    assert (settings.routing.alpha, settings.routing.beta, settings.table, settings.state) == (0.3, 0.9, 1, "")
    assert reload(text) == ["the settings are read again: changed nothing", unchanged]
    assert driver.controller is core


def test_an_api_on_the_network_does_not_lose_its_token(start):
    driver, reload = start(FIRST + "api = 0.0.0.0:8653\napi_token = secret\n")
    assert "api_token must be set" in reload(FIRST)[0]
    assert driver.controller.settings.api_token == "secret"


def test_the_topology_file_is_read_again(start, tmp_path):
    (links := tmp_path / "links.csv").write_text("source,target,weight\ns1,s2,1\n")
    driver, reload = start(text := f"{FIRST}topology = {links}\n")
    assert reload(text)[0].endswith("changed nothing")
    links.write_text("source,target,weight\ns1,s2,7\n")
    assert reload(text)[0].endswith("changed the topology file")
    assert driver.controller.topology.inventory.weight(1, 2) == 7


def test_no_new_core_while_a_switch_is_disconnected_and_no_reader_is_left_waiting(start):
    (driver, reload), world, answers = start(), World(ring(3)), []
    driver.controller = world.controller
    world.disconnect(2)
    assert "switch s2 has no connection" in reload(FIRST)[0]
    world.connect(2)
    world.run(0.1)
    world.controller.fabric.switches[1].read(answers.append)
    assert "changed algorithm" in reload(FIRST)[0]
    assert (answers, driver.controller is world.controller) == ([None], False)
