-- Times are seconds since 1970. A column named `wrapped` holds ciphertext that is bound to its row;
-- no other column holds a secret.

CREATE TABLE deployment (
    id      BIGINT PRIMARY KEY CHECK (id = 1),
    dev     BIGINT NOT NULL,
    created BIGINT NOT NULL
);

-- The broker's own keys, under the root key that `root` names.
CREATE TABLE service_keys (
    purpose TEXT   NOT NULL,
    serial  BIGINT NOT NULL,
    root    TEXT   NOT NULL,
    wrapped BLOB   NOT NULL,
    created BIGINT NOT NULL,
    PRIMARY KEY (purpose, serial)
);

CREATE TABLE admin_tokens (
    name    TEXT   NOT NULL PRIMARY KEY,
    hash    BLOB   NOT NULL UNIQUE,
    roles   TEXT   NOT NULL, -- JSON
    scope   TEXT,            -- the namespace of all its roles, if they have just one
    person  TEXT   NOT NULL,
    parent  TEXT,
    created BIGINT NOT NULL,
    expires BIGINT,
    revoked BIGINT
);

-- The namespaces that demand a second person's approval.
CREATE TABLE guarded_namespaces (
    namespace TEXT NOT NULL PRIMARY KEY
);

CREATE TABLE approvals (
    id        TEXT   NOT NULL PRIMARY KEY,
    namespace TEXT   NOT NULL,
    change    TEXT   NOT NULL,
    actor     TEXT   NOT NULL,
    person    TEXT   NOT NULL,
    approver  TEXT,
    expires   BIGINT NOT NULL
);

CREATE TABLE reference_values (
    id        TEXT   NOT NULL PRIMARY KEY,
    namespace TEXT   NOT NULL,
    name      TEXT   NOT NULL,
    platform  TEXT   NOT NULL,
    anchor    TEXT   NOT NULL, -- the platform's main measurement, or 'any'
    expects   TEXT   NOT NULL, -- JSON
    created   BIGINT NOT NULL,
    revoked   BIGINT,
    UNIQUE (namespace, name)
);
CREATE INDEX reference_values_by_anchor ON reference_values (namespace, platform, anchor);

CREATE TABLE keys (
    namespace TEXT   NOT NULL,
    name      TEXT   NOT NULL,
    type      TEXT   NOT NULL,
    version   BIGINT NOT NULL, -- the newest
    enabled   BIGINT NOT NULL,
    rules     TEXT   NOT NULL, -- JSON
    revision  BIGINT NOT NULL,
    created   BIGINT NOT NULL,
    PRIMARY KEY (namespace, name)
);

CREATE TABLE key_versions (
    namespace TEXT   NOT NULL,
    name      TEXT   NOT NULL,
    version   BIGINT NOT NULL,
    root      TEXT   NOT NULL,
    wrapped   BLOB   NOT NULL,
    created   BIGINT NOT NULL,
    PRIMARY KEY (namespace, name, version),
    FOREIGN KEY (namespace, name) REFERENCES keys (namespace, name)
);

-- One row for each credential and each ECA bootstrap.
CREATE TABLE enrolments (
    id        TEXT   NOT NULL PRIMARY KEY,
    namespace TEXT   NOT NULL,
    state     TEXT   NOT NULL,
    deadline  BIGINT NOT NULL,
    origin    TEXT   NOT NULL, -- JSON: how the instance came to be enrolled
    wrapped   BLOB   NOT NULL, -- its factors, under the state key; emptied when it ends
    answer    TEXT             -- JSON: the latest message's hash and its answer
);
CREATE INDEX enrolments_by_deadline ON enrolments (deadline);

CREATE TABLE identities (
    id             TEXT   NOT NULL PRIMARY KEY,
    namespace      TEXT   NOT NULL,
    binding_factor BLOB   NOT NULL,
    wrapped        BLOB,            -- the factors of a guest without hardware, under the state key
    cnf            BLOB,            -- pinned by the first renewal
    credential     TEXT,            -- the id of the reference that its credential was made for
    instance       TEXT,
    facts          TEXT   NOT NULL, -- JSON, from its latest accepted Evidence
    matched        TEXT   NOT NULL, -- JSON: the names of the references that those matched
    created        BIGINT NOT NULL,
    expires        BIGINT NOT NULL,
    revoked        BIGINT
);
CREATE INDEX identities_by_instance ON identities (namespace, instance);

CREATE TABLE barred_instances (
    namespace TEXT   NOT NULL,
    instance  TEXT   NOT NULL,
    created   BIGINT NOT NULL,
    PRIMARY KEY (namespace, instance)
);

-- Sessions and renewal procedures that have been used. The expiry is part of what was
-- authenticated, and leading with it keeps inserts together and purges cheap.
CREATE TABLE spent (
    expires BIGINT NOT NULL,
    id      BLOB   NOT NULL,
    PRIMARY KEY (expires, id)
) WITHOUT ROWID;

CREATE TABLE audit_chains (
    chain      TEXT NOT NULL PRIMARY KEY,
    checkpoint BLOB NOT NULL -- the signed head
);

-- `record` is the JSON text that is hashed. The columns before it repeat parts of it, for searching.
CREATE TABLE audit_records (
    position  INTEGER PRIMARY KEY,
    chain     TEXT   NOT NULL,
    seq       BIGINT NOT NULL,
    id        TEXT   NOT NULL UNIQUE,
    time      BIGINT NOT NULL,
    namespace TEXT,
    key       TEXT,
    outcome   TEXT   NOT NULL,
    record    TEXT   NOT NULL,
    hash      BLOB   NOT NULL,
    UNIQUE (chain, seq)
);
