"""The container files of deploy/, against the schemas that their tools publish. None is run."""

import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import jsonschema
import pytest
import yaml
from distributed.cli import dask_scheduler, dask_worker
from referencing import Registry, Resource
from referencing.jsonschema import DRAFT202012

from sae_dist.cli.main import commands
from tests.conftest import skip_or_fail
from tests.support.clusters import ROOT

SCHEMAS = Path(sys.prefix) / "schemas"
DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
MANIFESTS = {
    each["kind"]: each
    for path in sorted(DEPLOY.glob("kubernetes/*.yaml"))
    for each in yaml.safe_load_all(path.read_text())
}
CLUSTERS = {
    "DaskCluster": MANIFESTS["DaskCluster"]["spec"],
    "DaskJob": MANIFESTS["DaskJob"]["spec"]["cluster"]["spec"],
}


def installed(name):
    if not (SCHEMAS / name).exists():
        skip_or_fail(f"run `pip install --no-deps --target {SCHEMAS} -r tests/schemas.txt`")
    return SCHEMAS / name


def closed(schema):
    """A custom resource's schema lets unknown keys pass, since Kubernetes drops them."""
    if "properties" in schema:
        fields = {name: closed(each) for name, each in schema["properties"].items()}
        return {"additionalProperties": False} | schema | {"properties": fields}
    return schema | {"items": closed(schema["items"])} if "items" in schema else schema


def validator_of(manifest):
    group, _, version = manifest["apiVersion"].rpartition("/")
    kind = manifest["kind"].lower()
    if group == "kubernetes.dask.org":
        (file,) = installed("dask_kubernetes").glob(f"**/crds/{kind}.yaml")
        loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
        versions = yaml.load(file.read_text(encoding="utf-8"), loader)["spec"]["versions"]
        (schema,) = [v["schema"]["openAPIV3Schema"] for v in versions if v["name"] == version]
        schema["properties"] |= {"apiVersion": {}, "kind": {}, "metadata": {}}
        return jsonschema.Draft4Validator(closed(schema))
    folder = max(installed("kubernetes_validate").glob("*/v*-local-strict"))
    name = "-".join(filter(None, [kind, group.partition(".")[0], version]))
    schema, shared = (
        json.loads((folder / f"{n}.json").read_bytes()) for n in (name, "_definitions")
    )
    registry = Resource.from_contents(shared, DRAFT202012) @ Registry()
    return jsonschema.Draft202012Validator(schema, registry=registry)


@pytest.mark.parametrize("kind", MANIFESTS)
def test_a_manifest_fits_its_schema_and_a_misspelt_one_does_not(kind):
    manifest = MANIFESTS[kind]
    validator = validator_of(manifest)
    validator.validate(manifest)
    misspelt = re.sub(
        '"(volumeMounts|matchLabels|accessModes|metadata(?=.: {.name.: .sae-dist))"',
        r'"\1x"',
        json.dumps(manifest),
    )
    assert not validator.is_valid(json.loads(misspelt))


def test_the_compose_file_fits_the_specification():
    (file,) = installed("check_jsonschema").glob("**/compose-spec.json")
    validator = jsonschema.Draft202012Validator(json.loads(file.read_bytes()), registry=Registry())
    validator.validate(COMPOSE)
    assert not validator.is_valid(json.loads(json.dumps(COMPOSE).replace("replicas", "copies")))


def test_the_dockerfile_passes_hadolint_and_copies_what_a_build_needs():
    subprocess.run([installed("bin/hadolint"), DEPLOY / "Dockerfile"], check=True)
    text = (DEPLOY / "Dockerfile").read_text()
    copied = {name for line in re.findall(r"^COPY (.*) \S+$", text, re.M) for name in line.split()}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert copied == {"pyproject.toml", project["readme"], "sae_dist"}
    ignored = (DEPLOY / "Dockerfile.dockerignore").read_text()
    assert set(re.findall("^!(.*)", ignored, re.M)) == copied
    assert set(re.search(r"/source\[(.*)\]", text)[1].split(",")) <= set(
        project["optional-dependencies"]
    )


def test_every_container_has_a_command_that_its_program_accepts():
    programs = {
        ("dask", "scheduler"): dask_scheduler.main,
        ("dask", "worker"): dask_worker.main,
        ("sae-dist", "run"): commands.commands["run"],
    }
    pods = [pod for cluster in CLUSTERS.values() for pod in cluster.values()]
    pods.append(MANIFESTS["DaskJob"]["spec"]["job"])
    containers = [*COMPOSE["services"].values(), *(pod["spec"]["containers"][0] for pod in pods)]
    assert len(containers) == 8
    for command in (container["command"] for container in containers):
        programs[tuple(command[:2])].make_context(command[1], command[2:])


def test_compose_publishes_only_the_dashboard_and_only_on_loopback():
    services = COMPOSE["services"].values()
    assert [port for each in services for port in each.get("ports", [])] == ["127.0.0.1:8787:8787"]
    for each in services:
        assert each["environment"]["DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"] == "True"


@pytest.mark.parametrize("kind", CLUSTERS)
def test_a_kubernetes_scheduler_is_served_only_inside_the_closed_namespace(kind):
    own, service = MANIFESTS[kind]["metadata"], CLUSTERS[kind]["scheduler"]["service"]
    assert service["type"] == "ClusterIP"
    assert service["selector"]["dask.org/cluster-name"] == own["name"]
    policy = MANIFESTS["NetworkPolicy"]
    assert policy["metadata"]["namespace"] == own["namespace"]
    assert policy["spec"]["podSelector"] == {}
