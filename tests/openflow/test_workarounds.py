"""Faults of the frameworks and their libraries that the app works around when it starts."""

import os
import subprocess
import sys

# As when the settings are read again while a native thread loads the kernels, and once more when it has ended
THREAD_ENDS_WHILE_FROZEN = """
import gc, time
import greenlet
from obsta_ryu.openflow import framework, workarounds

workarounds.apply()
kept = []

def work():
    kept.append(greenlet.greenlet())
    gc.freeze()

thread = framework.NativeThread(target=work)
thread.start()
thread.join()
for _ in range(5):
    time.sleep(0.02)
gc.unfreeze()
gc.collect()
"""


def test_a_thread_that_ends_while_objects_are_frozen_does_not_crash_the_next_collection():
    environment = os.environ | {"PYTHONMALLOC": "debug"}  # so that freed memory cannot pass for an object
    done = subprocess.run([sys.executable, "-c", THREAD_ENDS_WHILE_FROZEN], env=environment, check=False)
    assert done.returncode == 0
