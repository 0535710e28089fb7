apiVersion: v1
kind: Pod
metadata:
  name: {{ .Release.Name }}-self-test
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "datacache.labels" (list . (dict "app.kubernetes.io/name" "datacache-self-test")) | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  {{- include "datacache.pod" . | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: self-test
      {{- include "datacache.container" . | nindent 6 }}
      args:
        - self-test
        {{- include "datacache.watch" . | nindent 8 }}
        {{- if .Values.dataCache.create }}
        - --cache={{ include "datacache.cacheNamespace" . }}/{{ .Values.dataCache.name }}
        {{- end }}
