import csv
import json
import shutil
from pathlib import Path

import pytest
from distributed import LocalCluster

from obsta_ryu.experiment import sweep

CAMPUS = Path(__file__).parents[2] / "topologies" / "campus.csv"
SMALL = ("experiment", "--quick", "--study", "real", "--study", "slot-length", "--topology", CAMPUS)


def results(folder):
    return [(folder / name).read_text() for name in ("results.csv", "over-time.csv")]


def test_every_study_and_a_hostile_name(obsta, tmp_path):
    hostile, folder = tmp_path / "=<script>$x^$.csv", tmp_path / "out"
    shutil.copy(CAMPUS, hostile)
    status, output, _ = obsta("experiment", "--quick", "--samples", 2, "--topology", hostile, "--output", folder)
    assert status == 0
    assert "large networks: total cost over st's" in output
    page = (folder / "report.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 4
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    with (folder / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {row["study"] for row in rows} == {"real", "size", "beta", "slot-length", "load"}
    served = [float(row["mean"]) for row in rows if (row["algorithm"], row["metric"]) == ("obsta", "served")]
    assert 1 >= served[0] > served[1] > served[2] > 0.3
    assert f"{served[2]:.1%}" in output.splitlines()[-3]
    assert rows[0]["network"] == "'=<script>$x^$"
    stored = [json.loads(line)["result"] for line in (folder / "samples.jsonl").read_text().split("\n") if line]
    one, other = (result["obsta+"]["tree"] for result in stored if "slots" in result["obsta+"])
    expected = (one + other) / 2, 12.7062 * abs(one - other) / 2
    assert (float(rows[0]["mean"]), float(rows[0]["ci95"])) == pytest.approx(expected, rel=1e-5)


def test_resuming_and_dask_give_the_same_results(obsta, tmp_path, monkeypatch):
    whole, resumed, clustered = (tmp_path / name for name in ("whole", "resumed", "clustered"))
    assert obsta(*SMALL, "--output", whole)[0] == 0

    with LocalCluster(n_workers=2, threads_per_worker=2, dashboard_address=None, host="127.0.0.1") as cluster:
        assert obsta(*SMALL, "--output", clustered, "--scheduler", cluster.scheduler_address)[0] == 0
        assert cluster.scheduler.n_tasks >= 15
    assert results(clustered) == results(whole)

    resumed.mkdir()
    (resumed / "samples.jsonl").write_text((whole / "samples.jsonl").read_text()[:-20])
    measured, measure = [], sweep.measure
    monkeypatch.setattr(sweep, "measure", lambda sample: measured.append(sample) or measure(sample))
    assert obsta(*SMALL, "--output", resumed, "--jobs", 1)[0] == 0
    assert len(measured) == 1
    assert results(resumed) == results(whole)


def test_other_files_are_not_overwritten(obsta, tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    assert obsta(*SMALL, "--output", tmp_path)[0] == 2
    assert (tmp_path / "results.csv").read_text() == "mine"
