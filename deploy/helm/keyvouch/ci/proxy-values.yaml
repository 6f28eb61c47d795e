# One replica behind a proxy, air-gapped, about to migrate to Vault with Kubernetes login.
image: {repository: keyvouch, tag: "1"}
replicas: 1
database: {secret: database, caSecret: authority}
rootKey:
  first: secret
  file: {secret: root-key}
  vault: {address: "https://openbao:8200", caSecret: authority, namespace: team}
tls: {behindProxy: true}
offline: true
drainDelay: 0
monitoring: {serviceMonitor: true}
