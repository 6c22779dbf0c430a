"""`obsta simulate --streams`, judged by the independent referee."""

import csv
import json
import subprocess
import sys

import pytest


@pytest.mark.parametrize("algorithm", ["obsta", "obsta+"])
@pytest.mark.parametrize("name", ["TataNld", "UsSignal", "fattree8"])
def test_the_reference_cases(name, algorithm, shared, obsta, tmp_path):
    files = [shared / "workloads" / f"{name}{part}.csv" for part in ("", "-streams", "-streams-trace")]
    with (shared / "workloads" / "streams-suite.csv").open() as file:
        case = next(row for row in csv.DictReader(file) if row.pop("network") == name)
    case, trees = {column: float(value) for column, value in case.items()}, tmp_path / "trees.jsonl"

    def judged(*limits):
        flags = "--streams", files[1], "--trace", files[2], "--algorithm", algorithm, "--trees", trees, "--json"
        ours = json.loads(obsta("simulate", files[0], *flags, *limits)[1])[algorithm]
        referee = [sys.executable, "-B", shared / "referee_streams.py", *files, trees, *map(str, limits)]
        theirs = json.loads(subprocess.run(referee, stdout=subprocess.PIPE, check=True).stdout)
        for figure in theirs.keys() - {"cut_off"}:
            assert ours[figure] == pytest.approx(theirs[figure]), figure
        return theirs

    enough = judged("--capacity", case["capacity"])
    assert (enough["served"], enough["cut_off"]) == (1, 0)
    assert enough["total"] <= 0.95 * case["trial_total"]
    tight = judged("--capacity", case["tight_capacity"])
    assert tight["served_top_priority"] == 1
    assert tight["served"] >= case["trial_served"]
    bounded, free = judged("--max-stretch", 1.3), judged()
    assert bounded["served"] == 1
    assert bounded["total"] <= 1.08 * free["total"]
    if algorithm == "obsta":  # where paths tie, an equally good tree can lead to other ones in later slots
        assert free["total"] == pytest.approx(case["unaware_total"], rel=0.005 if name == "fattree8" else 5e-5)
