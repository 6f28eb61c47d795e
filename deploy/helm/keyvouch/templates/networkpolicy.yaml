{{- $policy := .Values.networkPolicy }}
{{- if $policy.enabled }}
{{- $ways := list $policy.database }}
{{- if .Values.rootKey.vault.address }}{{ $ways = append $ways $policy.vault }}{{ end }}
{{- if not .Values.offline }}{{ $ways = append $ways $policy.vendors }}{{ end }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "keyvouch.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "keyvouch.selector" . | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{protocol: TCP, port: 7700}]
      from: {{ toJson $policy.from }}
  egress:
    - ports: [{protocol: UDP, port: 53}, {protocol: TCP, port: 53}]
      to: {{ toJson $policy.dns.to }}
    {{- range $ways }}
    - ports: [{protocol: TCP, port: {{ int .port }}}]
      to: {{ toJson .to }}
    {{- end }}
    {{- with $policy.extraEgress }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}
