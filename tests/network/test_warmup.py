from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.emulation.system import wait_until
from tests.network.support import assert_exactly_once, ring, set_up_tree

COMPILED = "routing now runs on compiled kernels"


def test_joins_are_served_while_the_kernels_compile(emulate, tmp_path):
    network, controller = emulate(ring(5), environment={"NUMBA_CACHE_DIR": str(tmp_path)}, algorithm="obsta+")
    source, first, second = map(network.host, ("s1", "s3", "s4"))
    receivers, _ = set_up_tree(controller, source, [first])
    assert COMPILED not in controller.log()
    sender = source.send(GROUP, rate=100)
    wait_until(lambda: COMPILED in controller.log(), "the compiler", 280)
    second.join(GROUP).wait_for(sender)
    assert_exactly_once(sender, receivers)
    assert "WARNING" not in controller.log()
