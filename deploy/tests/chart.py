"""Lints and renders the Helm chart, and runs the pods that it describes against the Compose file's servers."""

import secrets
from pathlib import Path
from typing import Any

import helm_python as helm
import yaml
from compose import Project
from containers import DEPLOY, Container, release_a_secret, run

CHART = DEPLOY / "helm/keyvouch"
# kubernetes-validate has no schemas for these.
CUSTOM = {"ServiceMonitor", "PrometheusRule"}
Object = dict[str, Any]


def render(values: Object) -> list[Object]:
    with helm.Chart.load(CHART) as chart:
        chart.validate_schema(values)
        files = chart.render(values, name="keyvouch", namespace="keys", is_install=True)
    return [item for name, text in files.items() if name.endswith(".yaml") for item in yaml.safe_load_all(text) if item]


def check_mistakes() -> None:
    good = yaml.safe_load((CHART / "ci/secret-values.yaml").read_text())
    mistakes: list[tuple[Object, str]] = [
        ({"image": {}}, "image.repository"),
        ({"database": {}}, "database.secret"),
        ({"rootKey": {}}, "must share a root key"),
        ({"rootKey": {"file": {"secret": "a"}, "vault": {"address": "https://b"}}}, "rootKey.first"),
        ({"tls": {}}, "tls.secret or"),
        ({"tls": {"secret": "a", "behindProxy": True}}, "tls.secret or"),
        ({"monitoring": {"serviceMonitor": True}}, "monitoring.tlsConfig"),
        ({"replicaCount": 2}, "replicaCount"),
    ]
    for change, message in mistakes:
        try:
            render(good | change)
        except helm.HelmError as error:
            assert message in str(error), error
        else:
            raise AssertionError(f"the chart accepted {change}")


def start_pod(project: Project, root: Path, objects: list[Object], store: dict[str, dict[str, str]]) -> Container:
    spec = next(item for item in objects if item["kind"] == "Deployment")["spec"]["template"]["spec"]
    maps = {item["metadata"]["name"]: item["data"] for item in objects if item["kind"] == "ConfigMap"}
    volumes = {volume["name"]: volume for volume in spec["volumes"]}
    # With no collector, traces go to a closed port on loopback.
    pod = Container(root, "nobody", project.addresses | {"collector:4318": "127.0.0.1:1"})
    initial, (broker,) = spec.get("initContainers", []), spec["containers"]
    for mount in (mount for container in [*initial, broker] for mount in container["volumeMounts"]):
        volume, files = volumes[mount["name"]], {}
        if "configMap" in volume:
            files = maps[volume["configMap"]["name"]]
        elif "secret" in volume:
            files = store[volume["secret"]["secretName"]]
        elif "projected" in volume:
            files = {source["serviceAccountToken"]["path"]: "unused" for source in volume["projected"]["sources"]}
        pod.volume(mount["mountPath"])
        for name, text in files.items():
            pod.write(f"{mount['mountPath']}/{name}", text)
    for container in initial:
        pod.execute(*container["command"])
    for variable in broker["env"]:
        source = variable.get("valueFrom", {}).get("secretKeyRef")
        pod.env[variable["name"]] = store[source["name"]][source["key"]] if source else variable["value"]
    pod.start(project.stack, ["keyvouch", *broker["args"]])
    return pod


def check_values(project: Project, file: Path) -> None:
    name, values = file.name.partition("-")[0], yaml.safe_load(file.read_text())
    report = helm.lint(CHART, values, strict=True, kube_version="v1.37.0")
    assert not report["errors"], report
    objects = render(values)
    manifest = project.work / f"{name}.yaml"
    manifest.write_text(yaml.safe_dump_all(item for item in objects if item["kind"] not in CUSTOM))
    for version in "1.27", "1.37":
        print(run("kubernetes-validate", "--strict", "--quiet", "--kubernetes-version", version, manifest), end="")
    for rules in (item["spec"] for item in objects if item["kind"] == "PrometheusRule"):
        assert rules == yaml.safe_load((DEPLOY / "monitoring/alerts.yaml").read_text())

    def secret(path: str) -> str:
        return (project.secrets / path).read_text()

    # The Compose file's pg_hba.conf admits the broker to one database, so each deployment starts that afresh.
    project.postgres.execute(
        "psql", "-v", "ON_ERROR_STOP=1", "-c", "DROP DATABASE keyvouch", "-c", "CREATE DATABASE keyvouch OWNER keyvouch"
    )
    database = f"postgres://keyvouch:{secret('database-password')}@postgres:5432/keyvouch?sslmode=verify-full"
    store = {
        "database": {"url": database},
        "authority": {"ca.crt": secret("ca.pem")},
        "tls": {"tls.crt": secret("tls/chain.pem"), "tls.key": secret("tls/key.pem")},
        "approle": {"secret-id": secret("approle-secret-id")},
        "root-key": {"root.key": f"keyvouch-root-v1:{secrets.token_hex(32)}\n"},
    }
    replicas = next(item for item in objects if item["kind"] == "Deployment")["spec"]["replicas"]
    pods = [start_pod(project, project.work / f"{name}-{index}", objects, store) for index in range(replicas)]
    urls = [pod.wait_for_broker("https" if values["tls"].get("secret") else "http") for pod in pods]
    release_a_secret(pods, urls, project.secrets / "ca.pem")
    for pod in pods:
        assert pod.process
        pod.process.terminate()
    for pod in pods:
        assert pod.process and pod.process.wait(30) == 0, pod.log()


def check(project: Project) -> None:
    check_mistakes()
    for file in sorted(CHART.glob("ci/*-values.yaml")):
        check_values(project, file)
