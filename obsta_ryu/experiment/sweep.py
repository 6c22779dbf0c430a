"""Measure many samples on all cores or on a cluster, and keep each result as it comes."""

import contextlib
import json
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed, parallel_config

from obsta_ryu.errors import InputError, ObstaError
from obsta_ryu.experiment.studies import Sample, measure
from obsta_ryu.routing.engine import ENGINE
from obsta_ryu.terminal.output import progress

STORE = "samples.jsonl"
VERSION = 1

log = logging.getLogger("obsta")


def _stored(path: Path) -> dict[str, Any]:
    """The results in the file, by key. A line that an interruption has cut off is skipped."""
    results = {}
    for number, line in enumerate(path.read_text(errors="replace").splitlines(), 1):
        try:
            record = json.loads(line)
        except ValueError:
            continue
        if not (isinstance(record, dict) and record.get("version") == VERSION and {"key", "result"} <= record.keys()):
            raise InputError(f"{path}, line {number}: not a sample of format version {VERSION}")
        results[record["key"]] = record["result"]
    return results


def _measured(key: str, sample: Sample) -> tuple[str, Any]:
    return key, measure(sample)


@contextlib.contextmanager
def _workers(scheduler: str | None, jobs: int) -> Iterator[Parallel]:
    with contextlib.ExitStack() as stack:
        if scheduler:
            try:
                from distributed import Client

                stack.enter_context(Client(scheduler, timeout=10))
            except ImportError:
                raise ObstaError("--scheduler needs Dask: install this package with its extra, [dask]") from None
            except (OSError, ValueError) as error:
                raise ObstaError(f"no Dask scheduler answers at {scheduler}: {error}") from None
            stack.enter_context(parallel_config(backend="dask"))
        yield Parallel(n_jobs=jobs, return_as="generator_unordered", batch_size=1)


def sweep(samples: Sequence[Sample], folder: Path, scheduler: str | None = None, jobs: int = -1) -> list[Any]:
    """The samples' results, in their order. Those that the folder has already are not measured again."""
    path, keyed = folder / STORE, {sample.key(): sample for sample in samples}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not path.exists() and any(folder.iterdir()):
            raise InputError(f"{folder} holds other files, which could be overwritten: choose another folder")
        store = path.open("a")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    with store:
        results = _stored(path)
        missing = {key: sample for key, sample in keyed.items() if key not in results}
        if len(missing) < len(keyed):
            log.info("resuming: %d of %d samples are in %s", len(keyed) - len(missing), len(keyed), path)

        def measure_missing() -> Iterator[tuple[str, Any]]:
            ENGINE.load()  # once, and not in every worker at the same time
            with _workers(scheduler, jobs) as parallel:
                yield from parallel(delayed(_measured)(*item) for item in missing.items() if item[1].study != "time")
            # Timed samples run in this process, one at a time, when the workers have finished.
            yield from (_measured(*item) for item in missing.items() if item[1].study == "time")

        for key, result in progress(measure_missing(), len(missing), "samples") if missing else ():
            results[key] = result
            store.write("\n" + json.dumps({"version": VERSION, "key": key, "result": result}))
            store.flush()
    return [results[sample.key()] for sample in samples]
