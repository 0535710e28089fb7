{{- define "datacache.name" -}}
{{ .Release.Name }}-operator
{{- end }}

{{- define "datacache.selector" -}}
app.kubernetes.io/name: datacache-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "datacache.metadata" -}}
name: {{ include "datacache.name" . }}
labels:
  {{- include "datacache.selector" . | nindent 2 }}
  app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "datacache.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}
