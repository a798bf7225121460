"""R's numbers, however the data are handed over and wherever the fit runs."""

import pytest

from tests.support.data import shard_rows, write_parts
from tests.support.reference import CASES, check, frame_of, sharing_a_fit


def _parts(case, folder, suffix):
    frame = frame_of(case)
    words = f"{case.get('formula')} {case.get('options')}"
    used = frame[[name for name in frame if name in words]]
    rows = case["expect"]["nobs"] if "subset" in words else len(frame)
    return write_parts(used.sample(frac=1, random_state=1), folder, 4, suffix), rows // 2 + 1


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_from_a_frame(case):
    assert check(case, frame_of(case)).run.scheduler == "threads"


@pytest.mark.parametrize("case", {case["data"]: case for case in CASES[::-1]}.values(), ids=lambda case: case["id"])
def test_from_csv_files(case, tmp_path):
    assert check(case, _parts(case, tmp_path, "csv")[0]).run.shards >= 1


@pytest.mark.parametrize("cases", sharing_a_fit(CASES))
def test_on_a_cluster(cases, cluster, tmp_path):
    folder, rows = _parts(cases[0], tmp_path, "parquet")
    with shard_rows(rows):
        run = check(cases[0], folder, *cases[1:], client=cluster).run
    assert (run.scheduler, run.workers) == ("distributed", 2)
    assert run.shards > 1
