import weakref

from obsta_ryu.base.pending import Pending


def test_only_the_latest_callback_of_a_key_counts_and_only_once():
    pending, called = Pending(), []
    stale, latest = (pending.expect("a", lambda name=name: called.append(name)) for name in ("stale", "latest"))
    other = pending.expect("b", lambda: called.append("cancelled"))
    stale()
    assert (called, list(pending)) == ([], ["a", "b"])
    pending.cancel("b")
    for callback in (latest, latest, other):
        callback()
    assert (called, len(pending)) == (["latest"], 0)


def test_a_callback_is_freed_without_the_garbage_collector():
    """The app all but never collects old objects, so a cycle would stay in memory."""
    pending = Pending()
    callback = pending.expect("a")
    alive = weakref.ref(callback)
    callback()
    del callback
    assert alive() is None
