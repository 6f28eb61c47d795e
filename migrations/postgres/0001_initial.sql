-- Times are seconds since 1970. A column named `wrapped` holds ciphertext that is bound to its row;
-- no other column holds a secret.

CREATE TABLE deployment (
    id      BIGINT PRIMARY KEY CHECK (id = 1),
    dev     BIGINT NOT NULL,
    root    TEXT   NOT NULL, -- the root key for whatever is stored from now on
    epoch   BIGINT NOT NULL, -- grows when that changes; a row from an earlier epoch awaits rewrapping
    rotating BIGINT NOT NULL DEFAULT 0, -- the root key may have a newer version than any epoch knows
    changes BIGINT NOT NULL, -- grows with whatever a watching guest has to hear of
    edition BIGINT NOT NULL DEFAULT 0, -- see the triggers at the end
    created BIGINT NOT NULL
);

-- The broker's own keys, under the root key that `root` names.
CREATE TABLE service_keys (
    purpose TEXT   NOT NULL,
    serial  BIGINT NOT NULL,
    root    TEXT   NOT NULL,
    epoch   BIGINT NOT NULL,
    wrapped BYTEA  NOT NULL,
    starts  BIGINT NOT NULL,
    expires BIGINT,
    PRIMARY KEY (purpose, serial)
);

CREATE TABLE admin_tokens (
    name    TEXT   NOT NULL PRIMARY KEY,
    hash    BYTEA  NOT NULL UNIQUE,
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
CREATE INDEX reference_values_by_anchor ON reference_values (platform, anchor, namespace);

CREATE TABLE keys (
    namespace      TEXT   NOT NULL,
    name           TEXT   NOT NULL,
    type           TEXT   NOT NULL,
    held_in        TEXT,
    version        BIGINT NOT NULL, -- the newest
    enabled        BIGINT NOT NULL,
    rules          TEXT   NOT NULL, -- JSON
    policy_version BIGINT NOT NULL,
    revision       BIGINT NOT NULL,
    created        BIGINT NOT NULL,
    rotate_every   BIGINT,
    rotate_at      BIGINT,
    destroy_at     BIGINT,
    PRIMARY KEY (namespace, name)
);
CREATE INDEX keys_to_rotate ON keys (rotate_at) WHERE rotate_at IS NOT NULL;

-- Foreign keys are deferred, so that a backup can be restored in any order.
CREATE TABLE key_versions (
    namespace  TEXT   NOT NULL,
    name       TEXT   NOT NULL,
    version    BIGINT NOT NULL,
    root       TEXT   NOT NULL,
    epoch      BIGINT NOT NULL,
    wrapped    BYTEA,            -- NULL once destroyed; for a key that is held elsewhere, its name there
    public     BYTEA,
    enabled    BIGINT NOT NULL,
    created    BIGINT NOT NULL,
    destroy_at BIGINT,
    PRIMARY KEY (namespace, name, version),
    FOREIGN KEY (namespace, name) REFERENCES keys (namespace, name) DEFERRABLE INITIALLY DEFERRED
);
CREATE INDEX key_versions_by_epoch ON key_versions (epoch) WHERE wrapped IS NOT NULL;
CREATE INDEX key_versions_to_destroy ON key_versions (destroy_at) WHERE destroy_at IS NOT NULL AND wrapped IS NOT NULL;

CREATE TABLE policy_versions (
    namespace TEXT   NOT NULL,
    name      TEXT   NOT NULL,
    version   BIGINT NOT NULL,
    policy    TEXT   NOT NULL, -- JSON: a string, or null
    author    TEXT   NOT NULL,
    created   BIGINT NOT NULL,
    PRIMARY KEY (namespace, name, version)
);

-- One row for each credential and each ECA bootstrap.
CREATE TABLE enrolments (
    id        TEXT   NOT NULL PRIMARY KEY,
    namespace TEXT   NOT NULL,
    state     TEXT   NOT NULL,
    deadline  BIGINT NOT NULL,
    origin    TEXT   NOT NULL, -- JSON: how the instance came to be enrolled
    wrapped   BYTEA  NOT NULL, -- its factors, under the state key; emptied when it ends
    answer    TEXT             -- JSON: the latest message's hash and its answer
);
CREATE INDEX enrolments_by_deadline ON enrolments (deadline);

CREATE TABLE identities (
    id             TEXT   NOT NULL PRIMARY KEY,
    namespace      TEXT   NOT NULL,
    binding_factor BYTEA  NOT NULL,
    wrapped        BYTEA,            -- the factors of a guest without hardware, under the state key
    cnf            BYTEA,            -- pinned by the first renewal
    credential     TEXT,            -- the id of the reference that its credential was made for
    instance       TEXT,
    facts          TEXT   NOT NULL, -- JSON, from its latest accepted Evidence
    matched        TEXT   NOT NULL, -- JSON: the names of the references that those matched
    created        BIGINT NOT NULL,
    expires        BIGINT NOT NULL,
    revoked        BIGINT
);
CREATE INDEX identities_by_instance ON identities (namespace, instance);

-- Every host that has ever vouched for a guest.
CREATE TABLE identity_hosts (
    host  TEXT NOT NULL,
    guest TEXT NOT NULL,
    PRIMARY KEY (host, guest)
);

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
    id      BYTEA  NOT NULL,
    PRIMARY KEY (expires, id)
);

-- What a guest proved in Trustee's handshake, signed, for as long as its cookie and its token last.
CREATE TABLE kbs_handshakes (
    id      TEXT   NOT NULL PRIMARY KEY,
    expires BIGINT NOT NULL,
    signed  BYTEA  NOT NULL
);
CREATE INDEX kbs_handshakes_by_expiry ON kbs_handshakes (expires);

-- What `kbs-client config` has set.
CREATE TABLE kbs_policies (
    scope  TEXT NOT NULL, -- a namespace, or '*'
    id     TEXT NOT NULL,
    source TEXT NOT NULL,
    PRIMARY KEY (scope, id)
);

CREATE TABLE kbs_values (
    namespace TEXT   NOT NULL PRIMARY KEY,
    revision  BIGINT NOT NULL,
    named     TEXT   NOT NULL -- JSON
);

CREATE TABLE audit_chains (
    chain      TEXT NOT NULL PRIMARY KEY,
    checkpoint BYTEA NOT NULL, -- the signed head
    pruned     BYTEA NOT NULL  -- the signed end of what retention has deleted, or empty
);

-- `record` is the JSON text that is hashed. The columns before it repeat parts of it, for searching.
CREATE TABLE audit_records (
    position  BIGINT PRIMARY KEY,
    chain     TEXT   NOT NULL,
    seq       BIGINT NOT NULL,
    id        TEXT   NOT NULL UNIQUE,
    time      BIGINT NOT NULL,
    namespace TEXT,
    key       TEXT,
    version   BIGINT,
    actor     TEXT   NOT NULL,
    outcome   TEXT   NOT NULL,
    record    TEXT   NOT NULL,
    hash      BYTEA  NOT NULL,
    UNIQUE (chain, seq)
);
CREATE INDEX audit_records_by_key ON audit_records (key, position) WHERE key IS NOT NULL;

-- Vendors' certificates, revocation lists and TCB ratings. Each was verified before it was stored.
CREATE TABLE endorsements (
    id      TEXT   NOT NULL PRIMARY KEY,
    body    BYTEA  NOT NULL,
    issued  BIGINT NOT NULL,
    expires BIGINT NOT NULL,
    refresh BIGINT NOT NULL -- when to ask the vendor for a newer one
);
CREATE INDEX endorsements_by_refresh ON endorsements (refresh);

-- Replicas remember rows of these tables for as long as the edition stays the same. It is random,
-- so that a database which has gone back in time does not repeat one.
CREATE FUNCTION new_edition() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    UPDATE deployment SET edition = floor(random() * 2 ^ 62);
    RETURN NULL;
END $$;
CREATE TRIGGER new_edition AFTER INSERT OR UPDATE OR DELETE ON keys EXECUTE FUNCTION new_edition();
CREATE TRIGGER new_edition AFTER INSERT OR UPDATE OR DELETE ON key_versions EXECUTE FUNCTION new_edition();
CREATE TRIGGER new_edition AFTER INSERT OR UPDATE OR DELETE ON reference_values EXECUTE FUNCTION new_edition();
CREATE TRIGGER new_edition AFTER INSERT OR UPDATE OR DELETE ON barred_instances EXECUTE FUNCTION new_edition();
CREATE TRIGGER new_edition AFTER INSERT OR UPDATE OR DELETE ON kbs_policies EXECUTE FUNCTION new_edition();
CREATE TRIGGER new_edition AFTER INSERT OR UPDATE OR DELETE ON kbs_values EXECUTE FUNCTION new_edition();
CREATE TRIGGER new_edition AFTER INSERT OR UPDATE OR DELETE ON endorsements EXECUTE FUNCTION new_edition();
