# Vault with AppRole, a tight network policy, and all the monitoring.
image:
  repository: keyvouch
  digest: sha256:0000000000000000000000000000000000000000000000000000000000000000
  pullSecrets: [registry]
replicas: 2
database: {secret: database, caSecret: authority}
rootKey:
  vault: {address: "https://openbao:8200", caSecret: authority, appRoleSecret: approle, loginMount: approle}
tls: {secret: tls}
otlpEndpoint: http://collector:4318
extraConfig: |
  session_ttl = 60
  [endorsements]
  offline = true
extraEnv: [{name: KEYVOUCH_LOG_LEVEL, value: warn}]
service: {type: LoadBalancer, port: 443, loadBalancerSourceRanges: [192.0.2.0/24]}
disruptionBudget: {maxUnavailable: 50%}
networkPolicy:
  from: [{ipBlock: {cidr: 192.0.2.0/24}}, {namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}}]
  database: {to: [{podSelector: {matchLabels: {app: postgres}}}]}
  vault: {to: [{podSelector: {matchLabels: {app: openbao}}}]}
  extraEgress: [{ports: [{port: 4318}], to: [{podSelector: {matchLabels: {app: collector}}}]}]
monitoring:
  serviceMonitor: true
  alerts: true
  dashboard: true
  labels: {release: prometheus}
  tlsConfig: {serverName: broker.example}
priorityClassName: critical
nodeSelector: {pool: keys}
tolerations: [{key: keys, operator: Exists}]
