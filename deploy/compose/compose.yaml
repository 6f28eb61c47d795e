# One broker, with PostgreSQL for its data and OpenBao for its root key. Run ./setup first; see docs/deployment.md.
name: keyvouch

x-confined: &confined
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

services:
  keyvouch:
    <<: *confined
    image: keyvouch:0.1.0
    pull_policy: build
    build:
      context: ../..
      dockerfile: deploy/container/Dockerfile
    command: [serve]
    environment:
      KEYVOUCH_CONFIG: /etc/keyvouch/broker.toml
    env_file: [secrets/broker.env]
    ports: ["${KEYVOUCH_PUBLISH:-7700}:7700"]
    networks: [outside, database, root-key]
    volumes:
      - ./broker.toml:/etc/keyvouch/broker.toml:ro
      - ./roots.toml:/etc/keyvouch/roots.toml:ro
      # The directory and not its files, so that the broker sees a certificate that was renamed into place.
      - ./secrets/tls:/etc/keyvouch/tls:ro
      - keyvouch:/var/lib/keyvouch
    secrets: [ca.pem, approle-secret-id]
    ulimits:
      core: 0
      memlock: 67108864
    stop_grace_period: 20s
    depends_on:
      postgres: {condition: service_healthy}
      openbao: {condition: service_healthy}
    healthcheck:
      # It asks only whether this container is ready, and your own certificate need not name localhost.
      test: [CMD, curl, --fail, --silent, --insecure, "https://localhost:7700/readyz"]
      interval: 5s
      timeout: 8s
      start_period: 60s

  postgres:
    <<: *confined
    image: postgres:15-bookworm
    user: postgres
    # PostgreSQL wants a key that only it can read, and Compose cannot set a secret's owner.
    entrypoint:
      - sh
      - -ec
      - |
        install -m 0600 /run/secrets/postgres.key /run/postgresql/server.key
        exec docker-entrypoint.sh postgres -c ssl=on -c ssl_min_protocol_version=TLSv1.3 \
          -c ssl_cert_file=/run/secrets/postgres.pem -c ssl_key_file=/run/postgresql/server.key \
          -c hba_file=/etc/postgresql/pg_hba.conf
    environment:
      POSTGRES_PASSWORD_FILE: /run/secrets/postgres-password
      POSTGRES_INITDB_ARGS: --data-checksums
    networks: [database]
    volumes:
      - ./pg_hba.conf:/etc/postgresql/pg_hba.conf:ro
      - ./postgres.sql:/docker-entrypoint-initdb.d/keyvouch.sql:ro
      - postgres:/var/lib/postgresql/data
    tmpfs: ["/run/postgresql:mode=1777", "/tmp:mode=1777"]
    secrets: [postgres.pem, postgres.key, postgres-password, database-password]
    shm_size: 256mb
    stop_grace_period: 60s
    healthcheck:
      # Over TCP, which the server that runs postgres.sql does not listen on.
      test: [CMD, pg_isready, --quiet, --host=localhost, --username=keyvouch]
      interval: 5s
      start_period: 60s

  openbao:
    <<: *confined
    image: openbao/openbao:2.7.2
    user: openbao
    init: true
    entrypoint: [bao, server, -config=/openbao/config/openbao.hcl]
    environment:
      BAO_ADDR: https://localhost:8200
      BAO_CACERT: /run/secrets/ca.pem
    networks: [root-key]
    volumes:
      - ./openbao.hcl:/openbao/config/openbao.hcl:ro
      - openbao:/openbao/file
    tmpfs: ["/tmp:mode=1777"]
    secrets: [ca.pem, openbao.pem, openbao.key, unseal.key, approle-secret-id, operator-password]
    ulimits:
      core: 0
    # OpenBao does not lock its memory. Equal limits keep it out of swap.
    mem_limit: 1gb
    memswap_limit: 1gb
    healthcheck:
      test: [CMD, bao, status]
      interval: 5s
      start_period: 60s

networks:
  outside: {}
  database: {internal: true}
  root-key: {internal: true}

volumes:
  keyvouch: {}
  postgres: {}
  openbao: {}

secrets:
  ca.pem: {file: secrets/ca.pem}
  postgres.pem: {file: secrets/postgres.pem}
  postgres.key: {file: secrets/postgres.key}
  postgres-password: {file: secrets/postgres-password}
  database-password: {file: secrets/database-password}
  openbao.pem: {file: secrets/openbao.pem}
  openbao.key: {file: secrets/openbao.key}
  unseal.key: {file: secrets/unseal.key}
  approle-secret-id: {file: secrets/approle-secret-id}
  operator-password: {file: secrets/operator-password}
