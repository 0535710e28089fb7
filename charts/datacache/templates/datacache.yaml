{{- with .Values.dataCache }}
{{- if .create }}
{{- $namespace := include "datacache.cacheNamespace" $ }}
{{- if and $.Values.watchNamespaces (not (has $namespace $.Values.watchNamespaces)) }}
{{- fail (printf "dataCache is to be in the namespace %s, which watchNamespaces does not have" $namespace) }}
{{- end }}
apiVersion: datacache.dev/v1alpha1
kind: DataCache
metadata:
  name: {{ quote .name }}
  namespace: {{ quote $namespace }}
  labels:
    {{- include "datacache.labels" (list $ (dict "app.kubernetes.io/name" "datacache")) | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep
    {{- if not ($.Capabilities.APIVersions.Has "datacache.dev/v1alpha1/DataCache") }}
    # Helm refuses an object whose CRD comes in the same step, unless it is a hook. The next upgrade adopts it.
    helm.sh/hook: post-install,post-upgrade
    helm.sh/hook-delete-policy: hook-failed
    meta.helm.sh/release-name: {{ quote $.Release.Name }}
    meta.helm.sh/release-namespace: {{ quote $.Release.Namespace }}
    {{- end }}
spec:
  {{- toYaml .spec | nindent 2 }}
{{- end }}
{{- end }}
