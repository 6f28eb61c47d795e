api_addr     = "https://openbao:8200"
cluster_addr = "https://openbao:8201"
log_format   = "json"

storage "raft" {
  path    = "/openbao/file"
  node_id = "openbao"
}

listener "tcp" {
  address         = "0.0.0.0:8200"
  tls_cert_file   = "/run/secrets/openbao.pem"
  tls_key_file    = "/run/secrets/openbao.key"
  tls_min_version = "tls13"
}

# It comes back by itself after a reboot, and so whoever has both this key and the volume has the root key.
# To keep the two on different machines, use a seal of your KMS or HSM here.
seal "static" {
  current_key_id = "1"
  current_key    = "file:///run/secrets/unseal.key"
}

audit "file" "stdout" {
  options {
    file_path = "stdout"
  }
}

# What follows runs once, on an empty volume, under a root token that is then revoked.
initialize "transit" {
  request "mount" {
    operation = "update"
    path      = "sys/mounts/transit"
    data      = { type = "transit" }
  }
  request "key" {
    operation = "update"
    path      = "transit/keys/keyvouch"
    data      = { type = "aes256-gcm96" }
  }
}

initialize "broker" {
  request "policy" {
    operation = "update"
    path      = "sys/policies/acl/keyvouch"
    data = {
      policy = <<-POLICY
        path "transit/encrypt/keyvouch"     { capabilities = ["update"] }
        path "transit/decrypt/keyvouch"     { capabilities = ["update"] }
        path "transit/keys/keyvouch/rotate" { capabilities = ["update"] }
        path "transit/keys/keyvouch-*"      { capabilities = ["update", "delete"] }
        path "transit/encrypt/keyvouch-*"   { capabilities = ["update"] }
        path "transit/decrypt/keyvouch-*"   { capabilities = ["update"] }
      POLICY
    }
  }
  request "method" {
    operation = "update"
    path      = "sys/auth/approle"
    data      = { type = "approle" }
  }
  request "role" {
    operation = "create"
    path      = "auth/approle/role/keyvouch"
    data = {
      role_id        = "keyvouch"
      token_policies = "keyvouch"
      token_ttl      = "1h"
      token_max_ttl  = "24h"
    }
  }
  request "secret" {
    operation = "update"
    path      = "auth/approle/role/keyvouch/custom-secret-id"
    data = {
      secret_id = {
        eval_source = "file"
        eval_type   = "string"
        path        = "/run/secrets/approle-secret-id"
      }
    }
  }
}

# For snapshots and repairs.
initialize "operator" {
  request "policy" {
    operation = "update"
    path      = "sys/policies/acl/operator"
    data = {
      policy = <<-POLICY
        path "*" { capabilities = ["create", "read", "update", "patch", "delete", "list", "sudo"] }
      POLICY
    }
  }
  request "method" {
    operation = "update"
    path      = "sys/auth/userpass"
    data      = { type = "userpass" }
  }
  request "user" {
    operation = "create"
    path      = "auth/userpass/users/operator"
    data = {
      token_policies = "operator"
      token_ttl      = "15m"
      password = {
        eval_source = "file"
        eval_type   = "string"
        path        = "/run/secrets/operator-password"
      }
    }
  }
}
