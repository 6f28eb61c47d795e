{{- $vault := .Values.rootKey.vault }}
{{- $scheme := include "keyvouch.scheme" . }}
{{- /* Each of these that is set is mounted under /etc/keyvouch. */}}
{{- $secrets := dict "tls" .Values.tls.secret "database-ca" .Values.database.caSecret "vault-ca" $vault.caSecret "vault-login" $vault.appRoleSecret }}
{{- $projected := and $vault.address (not $vault.appRoleSecret) }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "keyvouch.metadata" . | nindent 2 }}
spec:
  replicas: {{ int .Values.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {{- include "keyvouch.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "keyvouch.selector" . | nindent 8 }}
      annotations:
        checksum/config: {{ include (print .Template.BasePath "/configmap.yaml") . | sha256sum | quote }}
        kubectl.kubernetes.io/default-container: broker
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      serviceAccountName: {{ include "keyvouch.name" . }}
      automountServiceAccountToken: {{ .Values.serviceAccount.mountToken }}
      # A Service named keyvouch would otherwise set KEYVOUCH_* variables, which the broker reads as settings.
      enableServiceLinks: false
      # The broker gives requests 10 seconds after the delay.
      terminationGracePeriodSeconds: {{ add .Values.drainDelay 20 }}
      securityContext: {{- toYaml .Values.podSecurityContext | nindent 8 }}
      {{- range $field, $value := pick .Values "priorityClassName" "runtimeClassName" "nodeSelector" "tolerations" "affinity" }}
      {{- if $value }}
      {{ $field }}: {{ toJson $value }}
      {{- end }}
      {{- end }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      topologySpreadConstraints:
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "keyvouch.selector" $ | nindent 14 }}
        {{- end }}
      {{- if .Values.rootKey.file.secret }}
      # A Secret's files belong to root and are read through the group, and the broker refuses such a root key.
      initContainers:
        - name: root-key
          {{- include "keyvouch.container" . | nindent 10 }}
          command: [install, -m, "0600", /etc/keyvouch/root-key/root.key, /var/lib/keyvouch/secret.key]
          volumeMounts:
            - {name: root-key, mountPath: /etc/keyvouch/root-key, readOnly: true}
            - {name: data, mountPath: /var/lib/keyvouch}
      {{- end }}
      containers:
        - name: broker
          {{- include "keyvouch.container" . | nindent 10 }}
          args: [serve]
          env:
            - {name: KEYVOUCH_CONFIG, value: /etc/keyvouch/config/broker.toml}
            - name: KEYVOUCH_DATABASE
              valueFrom:
                secretKeyRef:
                  name: {{ required "Set database.secret to a Secret with PostgreSQL's `url`" .Values.database.secret | quote }}
                  key: url
            {{- if .Values.database.caSecret }}
            - {name: PGSSLROOTCERT, value: /etc/keyvouch/database-ca/ca.crt}
            {{- end }}
            {{- if .Values.offline }}
            - {name: KEYVOUCH_OFFLINE, value: "true"}
            {{- end }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: api, containerPort: 7700}
          startupProbe:
            httpGet: {path: /healthz, port: api, scheme: {{ upper $scheme }}}
            periodSeconds: 2
            failureThreshold: 90
          # Not /readyz: a restart mends neither the database nor the root key.
          livenessProbe:
            httpGet: {path: /healthz, port: api, scheme: {{ upper $scheme }}}
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: api, scheme: {{ upper $scheme }}}
            periodSeconds: 5
            timeoutSeconds: 5
          volumeMounts:
            - {name: data, mountPath: /var/lib/keyvouch}
            - {name: config, mountPath: /etc/keyvouch/config, readOnly: true}
            {{- range $name, $secret := $secrets }}
            {{- if or $secret (and $projected (eq $name "vault-login")) }}
            - {name: {{ $name }}, mountPath: /etc/keyvouch/{{ $name }}, readOnly: true}
            {{- end }}
            {{- end }}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        # In memory, so that neither the first admin token nor a root key reaches the node's disk.
        - name: data
          emptyDir: {medium: Memory, sizeLimit: 16Mi}
        - name: config
          configMap: {name: {{ include "keyvouch.name" . }}}
        {{- range $name, $secret := merge (dict "root-key" .Values.rootKey.file.secret) $secrets }}
        {{- if $secret }}
        - name: {{ $name }}
          secret: {secretName: {{ quote $secret }}, defaultMode: 288} # 0440
        {{- end }}
        {{- end }}
        {{- if $projected }}
        - name: vault-login
          projected:
            sources:
              - serviceAccountToken: {path: token, audience: {{ quote $vault.audience }}, expirationSeconds: 600}
        {{- end }}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
