# Two PostgreSQL servers on loopback: one that the tests share, and one that a test may stop and start.
need_packages postgresql
postgres_bin=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
postgres_dir=$(mktemp -d /tmp/keyvouch-postgres.XXXXXX)
postgres_password=$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')
echo "$postgres_password" >"$postgres_dir/password"
chown -R postgres "$postgres_dir"
as_postgres="runuser -u postgres -- env --chdir=$postgres_dir"

# Starts a server, and sets `postgres_url` (without a database) and `postgres_ctl` (without an action).
start_postgres() {
  local data=$postgres_dir/$1 port
  port=$(python3 -c 'import socket; s = socket.create_server(("127.0.0.1", 0)); print(s.getsockname()[1])')
  $as_postgres "$postgres_bin/initdb" --no-sync --encoding=UTF8 --locale=C --auth=scram-sha-256 \
    --username=keyvouch --pwfile=password "$data" >/dev/null
  printf "%s\n" "listen_addresses = '127.0.0.1'" "port = $port" "unix_socket_directories = ''" \
    "max_connections = 300" >>"$data/postgresql.conf"
  postgres_url=postgres://keyvouch:$postgres_password@127.0.0.1:$port
  postgres_ctl="$as_postgres $postgres_bin/pg_ctl --silent --wait --pgdata=$data --log=$data.log"
  stop+=("$postgres_ctl --mode=immediate stop")
  $postgres_ctl start
}

start_postgres shared
export KEYVOUCH_TEST_POSTGRES=$postgres_url
start_postgres spare
export KEYVOUCH_TEST_SPARE_POSTGRES=$postgres_url KEYVOUCH_TEST_SPARE_PG_CTL=$postgres_ctl
stop+=("rm -rf $postgres_dir")
