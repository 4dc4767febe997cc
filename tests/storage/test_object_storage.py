"""Inputs, stores and outputs on S3, against moto's server."""

import logging
import os
import traceback
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from distributed import Client

import sae_dist as sae
from sae_dist.census.store import partition_files
from sae_dist.cli.main import commands
from sae_dist.storage import access
from sae_dist.support.urls import beside, public_url
from tests.conftest import start_cluster
from tests.support.buckets import new_bucket, s3, serving
from tests.support.countries import FORMULA, make_country
from tests.support.interrupted_saves import check_every_moment, two_results

COUNTRY = make_country((60,) * 6, sigma_u=0.6)
AREAS = pd.DataFrame({"area": [f"a00{n}" for n in range(6)], "rain": [3, 1, 4, 2, 5, 9]})
KEYS = {"formula": f"{FORMULA} + rain", "area": "area", "poverty_line": 14, "bootstrap": 2}
JOB = f"""
survey = "survey.csv"
census = "../raw"
area_data = "areas.parquet"
formula = "{KEYS["formula"]}"
area = "area"
poverty_line = 14
bootstrap = 2
"""


@pytest.fixture(scope="module")
def running():
    with serving() as server:
        yield server


@pytest.fixture
def server(running, monkeypatch):
    monkeypatch.setattr(access, "PAUSES", (0, 0, 0))
    yield running
    running.reset()


@pytest.fixture
def bucket(server):
    name, census = new_bucket(), COUNTRY.census
    files = {
        "jobs/job.toml": JOB.encode(),
        "jobs/survey.csv": COUNTRY.survey.to_csv(index=False).encode(),
        "jobs/areas.parquet": AREAS.to_parquet(),
        "raw/1.csv": census[:200].to_csv(index=False).encode(),
        "raw/2.parquet": census[200:].to_parquet(index=False),
    }
    s3().pipe({f"{name}/{key}": content for key, content in files.items()})
    s3().call_s3("put_object", Bucket=name[5:], Key="raw/", Body=b"")  # a console's folder
    return name


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    """From a local survey, and a census in memory."""
    survey = tmp_path_factory.mktemp("local") / "survey.csv"
    COUNTRY.survey.to_csv(survey, index=False)
    return sae.estimate(survey=survey, census=COUNTRY.census, area_data=AREAS, **KEYS).table


def assert_same(result, expected):
    pd.testing.assert_frame_equal(result.table, expected, check_exact=True)


def refusal(action, *arguments, **keys):
    with pytest.raises(sae.InputError) as caught:
        action(*arguments, **keys)
    assert "hunter2" not in "".join(traceback.format_exception(caught.value, limit=0))
    return str(caught.value)


def store_in(bucket, format="parquet", census=COUNTRY.census[["area", "school"]]):
    return sae.ingest(census, f"{bucket}/c.store", area="area", format=format, partition_rows=180)


def last_partition(census, columns=("school",)):
    return partition_files(census, columns)[-1]


@pytest.mark.slow
def test_a_job_file_in_a_bucket_runs_from_there_to_there(server, bucket, expected):
    command = ["run", f"{bucket}/jobs/job.toml", "--out", f"{bucket}/out/", "--threads", "0"]
    done = CliRunner().invoke(commands, command, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    assert f"{bucket}/out/estimates.csv" in done.output
    assert_same(sae.load(f"{bucket}/out"), expected)
    objects = server.objects(bucket)
    assert {"raw.store/manifest.json", "out/replicates.zarr/zarr.json"} <= objects.keys()
    assert not [name for name in objects if "spills" in name or name.startswith("out/.")]
    assert b"hunter2" not in done.output.encode() + b"".join(objects.values())


@pytest.mark.slow
def test_the_automatic_store_is_reused_until_the_census_changes(server, bucket):
    job = sae.Job.from_toml(f"{bucket}/jobs/job.toml", bootstrap=0)
    first = sae.estimate(job)
    server.fail("PUT", "", 403, "AccessDenied")
    assert_same(sae.estimate(job), first.table)
    server.reset()
    raw = s3().cat_file(f"{bucket}/raw/1.csv")
    s3().pipe_file(f"{bucket}/raw/1.csv", raw.replace(b",0,tin", b",1,tin"))  # of the same size
    with pytest.warns(sae.InputWarning, match="rebuilt"):
        assert not sae.estimate(job).table.equals(first.table)
    assert len({name.split("/")[1] for name in server.objects(bucket) if "/data-" in name}) == 1


@pytest.mark.slow
def test_a_worker_process_ingests_and_reads_and_logs_no_credentials(server, bucket, expected):
    job = sae.Job.from_toml(f"{bucket}/jobs/job.toml")
    with (
        start_cluster(n_workers=1, threads_per_worker=1) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        assert os.getpid() not in client.run(os.getpid).values()
        client.run(lambda: logging.getLogger("distributed").setLevel(logging.INFO))
        options = {"area": "area", "client": client}
        store = sae.ingest(f"{bucket}/raw/*", f"{bucket}/z", format="zarr", **options)
        assert_same(sae.estimate(job, census=store, client=client), expected)

        server.fail("GET", "part-00000.zarr/", 403, "AccessDenied")
        message = refusal(sae.estimate, job, census=store, client=client)
        assert "part-00000.zarr of the census store" in message
        assert "access was denied" in message
        server.reset()
        server.fail("GET", "part-00000.zarr/", 404, "NoSuchKey")  # deleted during the run
        assert "cannot find all of partition" in refusal(
            sae.estimate, job, census=store, client=client
        )
        s3().pipe_file(f"{bucket}/bad.parquet", b"PAR1")
        signed = s3().sign(f"{bucket}/bad.parquet")
        assert "damaged" in refusal(sae.ingest, signed, f"{bucket}/p", **options)
        logs = str([client.get_worker_logs(), client.get_scheduler_logs(), client.get_events()])
    assert "bad.parquet" in logs
    assert "hunter2" not in logs


@pytest.mark.parametrize("format", ["parquet", "zarr"])
def test_a_partition_is_read_without_its_other_columns(server, bucket, format):
    rng = np.random.default_rng(0)
    census = pd.DataFrame({name: rng.normal(size=100_000) for name in "xyz"}).assign(area="a")
    census.loc[5, "x"] = None
    store = sae.ingest(census, f"{bucket}/c.store", area="area", format=format)
    server.reset()
    table = last_partition(store, ["x", "area"]).read()
    np.testing.assert_array_equal(table["x"].to_numpy(), census["x"])
    assert table["area"].unique().to_pylist() == ["a"]
    assert sum(size for _, _, size in server.sent) < 1.3 * census["x"].nbytes


@pytest.mark.parametrize("format", ["parquet", "zarr"])
def test_faults_of_a_partition(server, bucket, format):
    store = store_in(bucket, format)
    partition = last_partition(store)
    calm = partition.read()
    server.fail("GET", partition.path, 502, "BadGateway", times=3)
    assert partition.read() == calm
    server.fail("GET", partition.path, 502, "BadGateway")
    message = refusal(partition.read)
    assert f"Cannot read partition {partition.path} of the census store {store.path}" in message
    assert "502" in message
    server.reset()

    name = f"{store.path}/{partition.path}" + "/1/c/0" * (format == "zarr")
    content = s3().cat_file(name)
    for changed in (s3().cat_file(name.replace("part-00001", "part-00000")), content[:-9], None):
        s3().pipe_file(name, changed) if changed else s3().rm_file(name)
        assert f"partition {partition.path}" in refusal(partition.read)
    assert f"partition {partition.path}" in refusal(sae.open_census, store.path)


def test_passing_errors_cost_an_ingest_nothing(server, bucket):
    for method, part in [("GET", "raw/1.csv"), ("PUT", "spills"), ("GET", "spills/1-0")]:
        server.fail(method, part, 502, "BadGateway", times=2)
    for part in ("part-00000", "manifest"):
        server.fail("PUT", part, 502, "BadGateway", times=2)
    store = sae.ingest(f"{bucket}/raw", f"{bucket}/c.store", area="area")
    ids = last_partition(store, ["id"]).read()["id"].to_pylist()
    assert ids == COUNTRY.census.sort_values("area", kind="stable")["id"].tolist()


@pytest.mark.slow
def test_a_failed_ingest_leaves_the_earlier_store(server, bucket):
    store_in(bucket)
    before = server.objects(bucket)
    server.fail("PUT", "manifest.json", 403, "AccessDenied")
    message = refusal(sae.ingest, f"{bucket}/raw", f"{bucket}/c.store", area="area", overwrite=True)
    assert "access was denied" in message
    assert "not a census store" in refusal(sae.ingest, COUNTRY.census, f"{bucket}/raw", area="area")
    assert server.objects(bucket) == before


USES = {
    "survey": lambda url: sae.fit(survey=f"{url}/survey.csv", formula=FORMULA, area="area"),
    "census": lambda url: sae.estimate(**COUNTRY.job(census=f"{url}/census.csv")),
    "pattern": lambda url: sae.ingest(f"{url}/*.csv", "memory://unused", area="area"),
    "job": lambda url: sae.Job.from_toml(f"{url}/job.toml"),
    "ingest": store_in,
    "store": lambda url: sae.open_census(f"{url}/c.store"),
    "out": lambda url: sae.estimate(**COUNTRY.job(formula="income ~ unread"), out=f"{url}/out"),
    "load": lambda url: sae.load(f"{url}/out"),
}


@pytest.mark.parametrize("use", USES)
def test_what_keeps_us_from_s3_is_named(server, use, monkeypatch):
    message = refusal(USES[use], "s3://absent")
    assert "s3://absent/" in message
    assert "bucket does not exist" in message
    assert not s3().exists("s3://absent")
    assert "do not go in an S3 URL" in refusal(USES[use], "s3://me:hunter2/+x@absent")
    server.fail("*", "/locked", 403, "AccessDenied")
    assert "access was denied" in refusal(USES[use], "s3://locked")

    real = fsspec.core.get_filesystem_class

    def lacking_s3fs(protocol):
        if protocol == "s3":
            raise ImportError("Install s3fs to access S3")
        return real(protocol)

    monkeypatch.setattr(fsspec.core, "get_filesystem_class", lacking_s3fs)
    assert "needs the package s3fs" in refusal(USES[use], "s3://absent")


def test_an_output_that_cannot_be_written_is_refused_before_the_work(server, bucket):
    server.fail("PUT", "/out/", 403, "AccessDenied")
    assert "access was denied" in refusal(USES["out"], bucket)


@pytest.mark.slow
def test_signed_urls_are_read_and_never_recorded(server, bucket, expected, tmp_path, capsys):
    names = ["jobs/survey.csv", "jobs/areas.parquet", "raw/1.csv", "raw/2.parquet"]
    survey, areas, *census = (s3().sign(f"{bucket}/{name}") for name in names)
    assert "hunter2" in survey
    job = sae.Job(survey=survey, area_data=areas, census=census, store=tmp_path / "s", **KEYS)
    result = sae.estimate(job, out=tmp_path / "out")
    assert_same(result, expected)
    assert result.run["job"]["survey"] == survey.partition("?")[0]
    saved = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert b"hunter2" not in saved + f"{job!r} {result!r} {capsys.readouterr()}".encode()

    assert "There is no file" in refusal(sae.fit, job, survey=survey.replace("survey", "absent"))
    server.fail("*", "survey.csv", 403, "AccessDenied")  # as when the signature has expired
    assert "access was denied" in refusal(sae.fit, job)


@pytest.mark.slow
def test_a_save_to_a_bucket_may_be_killed_at_any_moment(server):
    bucket, (old, new) = new_bucket(), two_results()
    old.save(bucket, report=False)
    moments = []
    server.before_change = lambda: moments.append(server.objects(bucket))
    new.save(bucket, report=False)
    check_every_moment(
        [*moments, server.objects(bucket)], old, new, lambda n: f"memory:/{bucket[4:]}/{n}"
    )


@pytest.mark.slow
def test_two_saves_to_a_bucket_leave_one_whole_result(server):
    bucket, results = new_bucket(), two_results(bootstrap=0)
    s3().pipe_file(f"{bucket}/out [1]/notes.txt", b"mine")
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda result: result.save(f"{bucket}/out [1]", report=False), results))
    loaded = sae.load(f"{bucket}/out [1]")
    assert sum(loaded.table.equals(result.table) for result in results) == 1
    assert server.objects(bucket)["out [1]/notes.txt"] == b"mine"
    assert not [name for name in server.objects(bucket) if "/." in name]


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("https://me:hunter2@host/a.csv?sig=hunter2&x=1", "https://host/a.csv"),
        ("https://host:8000/a@b.csv?hunter2", "https://host:8000/a@b.csv"),
        ("sftp://me:hun/ter@2@host:22/a.csv", "sftp://host:22/a.csv"),
        ("s3://key:hun/ter+2@bucket/a.csv", "s3://bucket/a.csv"),
        ("simplecache::https://token@host/a.csv", "simplecache::https://host/a.csv"),
        ("s3://bucket/region=1/part-?.csv", "s3://bucket/region=1/part-?.csv"),
        ("/data/me@office/a?b=1.csv", "/data/me@office/a?b=1.csv"),
    ],
)
def test_a_url_is_shown_without_credentials(url, shown):
    assert public_url(url) == shown


def test_a_path_beside_a_signed_job_file_has_no_signature():
    assert beside("https://host/a/job.toml?sig=x/y", "../b/s.csv") == "https://host/b/s.csv"
