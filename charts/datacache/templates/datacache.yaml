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
{{- if not ($.Capabilities.APIVersions.Has "datacache.dev/v1alpha1/DataCache") }}
---
# Holds that hook back until the API server serves the new CRD.
apiVersion: v1
kind: Pod
metadata:
  name: {{ $.Release.Name }}-await-crds
  namespace: {{ quote $.Release.Namespace }}
  labels:
    {{- include "datacache.labels" (list $ (dict "app.kubernetes.io/name" "datacache-self-test")) | nindent 4 }}
  annotations:
    helm.sh/hook: post-install,post-upgrade
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  {{- include "datacache.pod" $ | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: await-crds
      {{- include "datacache.container" $ | nindent 6 }}
      args:
        - self-test
        {{- include "datacache.watch" $ | nindent 8 }}
{{- end }}
{{- end }}
{{- end }}
