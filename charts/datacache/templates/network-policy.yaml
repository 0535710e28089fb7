{{- with .Values.networkPolicy }}
{{- if .enabled }}
{{- $policy := . }}
{{- $namespaces := concat (.namespaces | default list) ($.Values.watchNamespaces | default list) }}
{{- if $.Values.dataCache.create }}
{{- $namespaces = append $namespaces (include "datacache.cacheNamespace" $) }}
{{- end }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "datacache.metadata" $ | nindent 2 }}
  namespace: {{ quote $.Release.Namespace }}
spec:
  podSelector:
    matchLabels:
      {{- include "datacache.selector" $ | nindent 6 }}
  policyTypes: [Ingress]
  {{- if or .monitoring (include "datacache.webhookPort" $) }}
  ingress:
    {{- with .monitoring }}
    - ports: [{port: health, protocol: TCP}]
      from: {{ toJson . }}
    {{- end }}
    {{- if include "datacache.webhookPort" $ }}
    # No selector matches the API server.
    - ports: [{port: webhook, protocol: TCP}]
    {{- end }}
  {{- end }}
{{- range uniq $namespaces }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $.Release.Name }}-agents
  namespace: {{ quote . }}
  labels:
    {{- include "datacache.labels" (list $ dict) | nindent 4 }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: datacache-agent}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: s3, protocol: TCP}, {port: query, protocol: TCP}, {port: postgres, protocol: TCP}]
      {{- with $policy.clients }}
      from: {{ toJson . }}
      {{- end }}
    - ports: [{port: admin, protocol: TCP}, {port: query, protocol: TCP}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: datacache-agent}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ quote $.Release.Namespace }}}
          podSelector:
            matchLabels:
              {{- include "datacache.selector" $ | nindent 14 }}
        {{- range $policy.monitoring }}
        - {{ toJson . }}
        {{- end }}
{{- end }}
{{- end }}
{{- end }}
