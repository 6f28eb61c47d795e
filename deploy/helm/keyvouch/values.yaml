# The chart makes no Secret, so that none passes through Helm's values or its release history.

image:
  # Required: where you pushed the image that deploy/container/Dockerfile builds.
  repository: ""
  # The chart's appVersion, if empty. A digest wins over it.
  tag: ""
  digest: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

replicas: 3

database:
  # Required: a Secret whose `url` is postgres://USER:PASSWORD@HOST/NAME?sslmode=verify-full
  secret: ""
  # For a private authority: a Secret with `ca.crt`.
  caSecret: ""

# Set vault.address or file.secret. To migrate, set both; `first` is then the one that a new deployment starts under.
rootKey:
  first: ""
  vault:
    address: ""
    key: keyvouch
    mount: transit
    namespace: ""
    # For a private authority: a Secret with `ca.crt`.
    caSecret: ""
    # Kubernetes login, with a projected token of the chart's service account.
    role: keyvouch
    audience: vault
    # The login method's mount, if it is not the default.
    loginMount: ""
    # AppRole login in its place: `role` is then the role id, and this Secret has `secret-id`.
    appRoleSecret: ""
  file:
    # A Secret with `root.key`.
    secret: ""

# Set one of the two.
tls:
  # A Secret of type kubernetes.io/tls. A renewed certificate is picked up with no restart.
  secret: ""
  # A proxy ends TLS. It sees administrators' tokens, and so does the network between it and the pods.
  behindProxy: false

# Ask no vendor for endorsements. The network policy then closes the way out.
offline: false
# An OTLP/HTTP collector, such as http://collector:4318. Allow it in networkPolicy.extraEgress.
otlpEndpoint: ""
# Seconds for which a stopping pod still serves, while the Service forgets it.
drainDelay: 5
# Threads that serve requests.
workers: 2
# More of broker.toml, as text.
extraConfig: ""
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

service:
  type: ClusterIP
  port: 7700
  annotations: {}
  loadBalancerSourceRanges: []

serviceAccount:
  annotations: {}
  # Needed only to enrol pods with keys fetched from the cluster's API; see docs/enrolment.md.
  mountToken: false

# Not made for a single replica, where it could only block a drain.
disruptionBudget:
  enabled: true
  maxUnavailable: 1

# Each `from` and `to` is a list of NetworkPolicy peers. An empty one allows any address, on that port alone.
networkPolicy:
  enabled: true
  # Guests, administrators and Prometheus.
  from: []
  dns: {to: []}
  database: {port: 5432, to: []}
  vault: {port: 8200, to: []}
  # AMD's and Intel's services.
  vendors:
    port: 443
    to:
      - ipBlock:
          cidr: 0.0.0.0/0
          except: [10.0.0.0/8, 100.64.0.0/10, 169.254.0.0/16, 172.16.0.0/12, 192.168.0.0/16]
  # Whole rules, for a collector, an identity provider, a PCCS or the cluster's API.
  extraEgress: []

monitoring:
  # These two need the Prometheus Operator.
  serviceMonitor: false
  alerts: false
  # A ConfigMap for Grafana's sidecar.
  dashboard: false
  labels: {}
  # How Prometheus verifies the broker, such as {serverName: NAME, ca: {secret: {name: SECRET, key: ca.crt}}}.
  tlsConfig: {}

resources:
  requests: {cpu: 250m, memory: 128Mi}
  limits: {memory: 512Mi}

podAnnotations: {}
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: {type: RuntimeDefault}
priorityClassName: ""
runtimeClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
