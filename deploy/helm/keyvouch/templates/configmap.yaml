{{- $root := .Values.rootKey }}
{{- if eq (empty .Values.tls.secret) (not .Values.tls.behindProxy) }}
{{- fail "Set either tls.secret or tls.behindProxy" }}
{{- end }}
{{- if not (or $root.vault.address $root.file.secret) }}
{{- fail "Set rootKey.vault.address or rootKey.file.secret: replicas must share a root key that outlives them" }}
{{- end }}
{{- if and $root.vault.address $root.file.secret (not $root.first) }}
{{- fail "With two root keys, set rootKey.first to vault or secret" }}
{{- end }}
{{- if or (and (eq $root.first "vault") (not $root.vault.address)) (and (eq $root.first "secret") (not $root.file.secret)) }}
{{- fail "rootKey.first names a root key that is not set" }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "keyvouch.metadata" . | nindent 2 }}
data:
  broker.toml: |
    version = 1
    data_dir = "/var/lib/keyvouch"
    listen = "0.0.0.0:7700"
    roots = "/etc/keyvouch/config/roots.toml"
    log_format = "json"
    drain_delay = {{ int .Values.drainDelay }}
    workers = {{ int .Values.workers }}
    {{- with $root.first }}
    first_root = {{ quote . }}
    {{- end }}
    {{- if .Values.tls.secret }}
    tls_cert = "/etc/keyvouch/tls/tls.crt"
    tls_key = "/etc/keyvouch/tls/tls.key"
    {{- else }}
    behind_proxy = true
    {{- end }}
    {{- with .Values.otlpEndpoint }}
    otlp_endpoint = {{ quote . }}
    {{- end }}
    {{- with .Values.extraConfig }}
    {{- . | trim | nindent 4 }}
    {{- end }}
  roots.toml: |
    {{- if $root.file.secret }}
    [roots.secret]
    type = "file"
    path = "/var/lib/keyvouch/secret.key"
    {{- end }}
    {{- with $root.vault }}
    {{- if .address }}
    [roots.vault]
    type = "vault"
    address = {{ quote .address }}
    key = {{ quote .key }}
    mount = {{ quote .mount }}
    {{- with .namespace }}
    namespace = {{ quote . }}
    {{- end }}
    {{- if .caSecret }}
    ca_cert = "/etc/keyvouch/vault-ca/ca.crt"
    {{- end }}
    [roots.vault.login]
    {{- if .appRoleSecret }}
    method = "approle"
    role_id = {{ quote .role }}
    secret_id_file = "/etc/keyvouch/vault-login/secret-id"
    {{- else }}
    method = "kubernetes"
    role = {{ quote .role }}
    jwt_file = "/etc/keyvouch/vault-login/token"
    {{- end }}
    {{- with .loginMount }}
    mount = {{ quote . }}
    {{- end }}
    {{- end }}
    {{- end }}
