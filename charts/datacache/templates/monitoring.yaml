{{- define "datacache.agentEndpoint" -}}
- port: {{ .port }}
  scheme: {{ .scheme }}
  interval: {{ .interval }}
  {{- if eq .scheme "https" }}
  # The certificate names the Service, and not the pods.
  tlsConfig: {insecureSkipVerify: true}
  {{- end }}
  relabelings:
    - {action: keep, sourceLabels: [__meta_kubernetes_pod_label_datacache_dev_scheme], regex: {{ .scheme }}}
    - {action: replace, sourceLabels: [__meta_kubernetes_pod_label_datacache_dev_cache], targetLabel: cache}
    - {action: replace, sourceLabels: [__meta_kubernetes_pod_node_name], targetLabel: node}
{{- end }}

{{- with .Values.podMonitor }}
{{- if .enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $.Release.Name }}-agents
  namespace: {{ quote $.Release.Namespace }}
  labels:
    {{- include "datacache.labels" (list $ .labels) | nindent 4 }}
spec:
  namespaceSelector: {{ if $.Values.watchNamespaces }}{matchNames: {{ toJson $.Values.watchNamespaces }}}{{ else }}{any: true}{{ end }}
  selector:
    matchLabels: {app.kubernetes.io/name: datacache-agent}
  podMetricsEndpoints:
    {{- range $port := list "admin" "query" }}
    {{- range $scheme := list "http" "https" }}
    {{- include "datacache.agentEndpoint" (dict "port" $port "scheme" $scheme "interval" $.Values.podMonitor.interval) | nindent 4 }}
    {{- end }}
    {{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "datacache.name" $ }}
  namespace: {{ quote $.Release.Namespace }}
  labels:
    {{- include "datacache.labels" (list $ .labels) | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "datacache.selector" $ | nindent 6 }}
  podMetricsEndpoints:
    # Its series carry the namespace of the resource that they describe.
    - {port: health, interval: {{ .interval }}, honorLabels: true}
{{- end }}
{{- end }}

{{- if .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ .Release.Name }}-alerts
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "datacache.labels" (list . .Values.prometheusRule.labels) | nindent 4 }}
spec:
  {{- .Files.Get "alerts.yaml" | nindent 2 }}
{{- end }}

{{- if .Values.dashboards.enabled }}
{{- range $path, $_ := .Files.Glob "dashboards/*.json" }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $.Release.Name }}-dashboard-{{ base $path | trimSuffix ".json" }}
  namespace: {{ $.Values.dashboards.namespace | default $.Release.Namespace | quote }}
  labels:
    {{- include "datacache.labels" (list $ $.Values.dashboards.labels) | nindent 4 }}
  {{- with $.Values.dashboards.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
data:
  datacache-{{ base $path }}: |
    {{- $.Files.Get $path | trim | nindent 4 }}
{{- end }}
{{- end }}
