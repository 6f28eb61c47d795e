"""The Compose file's services, as Compose itself resolves them."""

import json
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

from containers import DEPLOY, Container, free_port, release_a_secret, run

# What the official image's entry point does with an empty volume.
POSTGRES_ENTRYPOINT = """#!/bin/sh -e
initdb --no-sync --pwfile="$POSTGRES_PASSWORD_FILE" $POSTGRES_INITDB_ARGS
shift
pg_ctl --wait --options="$* -c listen_addresses='' -k $PGHOST" start
status=0
psql -v ON_ERROR_STOP=1 --file /docker-entrypoint-initdb.d/keyvouch.sql || status=$?
pg_ctl --wait stop
[ $status = 0 ] && exec postgres "$@" -c listen_addresses=127.0.0.1 -k "$PGHOST"
"""


class Project:
    def __init__(self, work: Path, stack: ExitStack) -> None:
        self.work, self.stack = work, stack
        project = shutil.copytree(DEPLOY / "compose", work / "compose", ignore=shutil.ignore_patterns("secrets"))
        self.secrets = project / "secrets"
        self.set_up(project / "setup")
        self.model = json.loads(run("docker-compose", "--file", project / "compose.yaml", "config", "--format=json"))
        self.postgres_port, bao, cluster = free_port(), free_port(), free_port()
        self.addresses = {
            "localhost:8200": f"localhost:{bao}",
            "openbao:8200": f"localhost:{bao}",
            "0.0.0.0:8200": f"127.0.0.1:{bao}",
            "openbao:8201": f"localhost:{cluster}",
            "postgres:5432": f"localhost:{self.postgres_port}",
            "--host=localhost": "--host=127.0.0.1",
        }
        self.postgres = self.container("postgres", "postgres")
        self.openbao = self.container("openbao", "nobody")

    def set_up(self, script: Path) -> None:
        assert subprocess.run([script, "a,DNS:b"], capture_output=True, check=False).returncode == 2
        run(script, "192.0.2.1")
        before = {file: file.read_bytes() for file in self.secrets.rglob("*") if file.is_file()}
        run(script, "broker.example")
        changed = {file.name for file, content in before.items() if file.read_bytes() != content}
        assert changed == {"postgres.pem", "openbao.pem", "chain.pem"}, f"a second setup changed {changed}"

    def container(self, name: str, user: str) -> Container:
        service, container = self.model["services"][name], Container(self.work / name, user, self.addresses)
        container.env |= service["environment"]
        for mount in service["volumes"]:
            if mount["type"] == "bind":
                container.bind(Path(mount["source"]), mount["target"])
            else:
                container.volume(mount["target"])
        for mount in service.get("tmpfs", []):
            container.volume(mount.partition(":")[0])
        for secret in service["secrets"]:
            container.bind(Path(self.model["secrets"][secret["source"]]["file"]), secret["target"])
        return container

    def start(self, container: Container, *entrypoint: str) -> None:
        service = self.model["services"][container.root.name]
        container.start(self.stack, [*(service.get("entrypoint") or entrypoint), *(service.get("command") or [])])
        container.wait_until(lambda: container.succeeds(service["healthcheck"]["test"][1:]))

    def check(self) -> None:
        postgres = self.postgres
        postgres.write("/bin/docker-entrypoint.sh", POSTGRES_ENTRYPOINT)
        postgres.path("/bin/docker-entrypoint.sh").chmod(0o755)
        postgres.env |= {
            "PATH": f"{postgres.path('/bin')}:{postgres.env['PATH']}",
            "PGDATA": "/var/lib/postgresql/data",
            "PGHOST": "/run/postgresql",
            "PGPORT": str(self.postgres_port),
        }
        self.start(postgres)
        self.start(self.openbao)

        broker = self.container("keyvouch", "nobody")
        url = broker.addresses["https://localhost:7700"] = f"https://localhost:{broker.port}"
        self.start(broker, "keyvouch")
        release_a_secret([broker], [url], self.secrets / "ca.pem")
        assert not broker.path("/var/lib/keyvouch/root.key").exists()

        # OpenBao unseals itself after a restart, the broker carries on, and the operator can take a snapshot.
        self.openbao.stop()
        self.start(self.openbao)
        broker.wait_for_broker("https")
        self.openbao.execute(
            "sh",
            "-ec",
            "export BAO_TOKEN=$(bao write -field=token auth/userpass/login/operator"
            " password=@/run/secrets/operator-password); bao operator raft snapshot save snapshot",
        )
        broker.stop()
