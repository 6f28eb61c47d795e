{{- $monitoring := .Values.monitoring }}
{{- $metadata := include "keyvouch.metadata" . | fromYaml | merge (dict "labels" (deepCopy $monitoring.labels)) }}
{{- if $monitoring.serviceMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- toYaml $metadata | nindent 2 }}
spec:
  # The alerts expect job="keyvouch".
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {{- include "keyvouch.selector" . | nindent 6 }}
  endpoints:
    - port: api
      interval: 30s
      scheme: {{ include "keyvouch.scheme" . }}
      {{- if .Values.tls.secret }}
      {{- if not $monitoring.tlsConfig }}
      {{- fail "Set monitoring.tlsConfig: Prometheus scrapes pods by address, which the certificate does not name" }}
      {{- end }}
      tlsConfig: {{ toJson $monitoring.tlsConfig }}
      {{- end }}
{{- end }}
{{- if $monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- toYaml $metadata | nindent 2 }}
spec: {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if $monitoring.dashboard }}
{{- $own := dict "name" (printf "%s-dashboard" $metadata.name) "labels" (dict "grafana_dashboard" "1") }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- merge $own $metadata | toYaml | nindent 2 }}
data:
  keyvouch.json: {{ .Files.Get "files/dashboard.json" | toJson }}
{{- end }}
