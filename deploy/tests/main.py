"""Starts a broker from each configuration in deploy/, and checks the dashboard. .ci/checks/deploy.sh runs it."""

import json
import re
import sys
from contextlib import ExitStack
from pathlib import Path

import chart
from compose import Project
from containers import DEPLOY, Container, release_a_secret, run


def check_package_config(project: Project) -> None:
    """As it is shipped, and then with every commented setting switched on."""
    shipped, secrets = (DEPLOY / "systemd/broker.toml").read_text(), project.secrets
    project.postgres.execute("psql", "-c", "DROP DATABASE keyvouch", "-c", "CREATE DATABASE keyvouch OWNER keyvouch")
    for scheme, config in ("http", shipped), ("https", re.sub(r"^#(?=\w)", "", shipped, flags=re.MULTILINE)):
        broker = Container(project.work / f"package-{scheme}", "nobody", project.addresses)
        broker.addresses |= {
            "127.0.0.1:7700": f"127.0.0.1:{broker.port}",
            "127.0.0.1:4318": "127.0.0.1:1",
            "db.example": project.addresses["postgres:5432"],
        }
        broker.env["PGPASSWORD"] = (secrets / "database-password").read_text()
        broker.volume("/var/lib/keyvouch")
        broker.write("/etc/keyvouch/broker.toml", config)
        broker.write("/etc/keyvouch/roots.toml", '[roots.spare]\ntype = "file"\npath = "/var/lib/keyvouch/spare.key"')
        broker.bind(secrets / "tls", "/etc/keyvouch/tls")
        broker.bind(secrets / "ca.pem", "/etc/keyvouch/db-ca.pem")
        unit = (DEPLOY / "systemd/keyvouch.service").read_text()
        broker.start(project.stack, re.findall(r"^ExecStart=/usr/bin/(.*)", unit, re.MULTILINE)[0].split())
        release_a_secret([broker], [broker.wait_for_broker(scheme)], secrets / "ca.pem")
        broker.stop()


def check_dashboard(work: Path) -> None:
    """Has promtool parse every query."""
    panels = json.loads((DEPLOY / "monitoring/dashboard.json").read_text())["panels"]
    queries = [target["expr"].replace("$__rate_interval", "5m") for panel in panels for target in panel["targets"]]
    rules = [{"record": f"query{index}", "expr": query} for index, query in enumerate(queries)]
    (work / "queries.yaml").write_text(json.dumps({"groups": [{"name": "dashboard", "rules": rules}]}))
    run("promtool", "check", "rules", work / "queries.yaml")


def main(work: Path) -> None:
    check_dashboard(work)
    with ExitStack() as stack:
        project = Project(work, stack)
        project.check()
        chart.check(project)
        check_package_config(project)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
