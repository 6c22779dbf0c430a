import os
import pty
import re
import subprocess
import sys

PROGRAM = """
import logging
from obsta_ryu.terminal.output import progress
from obsta_ryu.terminal.program import run_program

run_program(lambda: [logging.getLogger("obsta").info("hello") for _ in progress(range(1), 1, "working")] and 0)
"""


def test_a_line_of_the_log_does_not_run_into_the_progress_bar():
    ours, theirs = pty.openpty()
    subprocess.run([sys.executable, "-c", PROGRAM], stderr=theirs, env={"TERM": "xterm"}, check=True)
    shown = re.sub(r"\x1b\[[\d;?]*\w", "", os.read(ours, 1 << 16).decode())
    for end in (ours, theirs):
        os.close(end)
    assert "working" in shown
    assert "obsta: hello" in re.split(r"[\r\n]", shown)
