"""Lints and renders the Helm chart, and runs the pods that it describes against the Compose file's servers."""

import secrets
import subprocess
from pathlib import Path
from typing import Any

import yaml
from compose import Project
from containers import DEPLOY, Container, release_a_secret, run

CHART = DEPLOY / "helm/keyvouch"
# kubernetes-validate has no schemas for these.
CUSTOM = {"ServiceMonitor", "PrometheusRule"}
Object = dict[str, Any]


def helm(values: Object, *words: str) -> subprocess.CompletedProcess[str]:
    command = ["helm", *words, str(CHART), "--namespace=keys", "--kube-version=1.37.0", "--values=-"]
    return subprocess.run(command, input=yaml.safe_dump(values), capture_output=True, text=True, check=False)


def render(values: Object) -> list[Object]:
    rendered = helm(values, "template", "keyvouch")
    assert rendered.returncode == 0, rendered.stderr
    return [item for item in yaml.safe_load_all(rendered.stdout) if item]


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
        refused = helm(good | change, "template", "keyvouch")
        assert refused.returncode != 0 and message in refused.stderr, f"{change}: {refused.stderr}"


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
    report = helm(values, "lint", "--strict")
    assert report.returncode == 0, report.stdout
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
