{{- define "keyvouch.name" -}}
{{- ternary .Release.Name (printf "%s-keyvouch" .Release.Name) (contains "keyvouch" .Release.Name) | trunc 63 | trimSuffix "-" -}}
{{- end }}

{{- define "keyvouch.selector" -}}
app.kubernetes.io/name: keyvouch
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "keyvouch.metadata" -}}
name: {{ include "keyvouch.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "keyvouch.selector" . | nindent 2 }}
  app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "keyvouch.scheme" -}}
{{- if .Values.tls.secret }}https{{ else }}http{{ end -}}
{{- end }}

{{/* What both containers have. */}}
{{- define "keyvouch.container" -}}
{{- $image := .Values.image -}}
{{- $repository := required "Set image.repository to the image that you built and pushed" $image.repository -}}
image: "{{ $repository }}{{ if $image.digest }}@{{ $image.digest }}{{ else }}:{{ $image.tag | default .Chart.AppVersion }}{{ end }}"
imagePullPolicy: {{ $image.pullPolicy }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
resources: {{- toYaml .Values.resources | nindent 2 }}
{{- end }}
