{{- define "datacache.rules" -}}
- apiGroups: [datacache.dev]
  resources: [datacaches]
  verbs: [get, list, watch]
- apiGroups: [datacache.dev]
  resources: [datacaches/status, warmupjobs/status]
  verbs: [patch]
# It deletes a job after ttlSecondsAfterFinished.
- apiGroups: [datacache.dev]
  resources: [warmupjobs]
  verbs: [get, list, watch, delete]
# It reads the Secrets that a DataCache names, and writes the clients' and the agents' own.
- apiGroups: [""]
  resources: [secrets]
  verbs: [get, list, watch, create, patch, delete]
# Taking back an object that was orphaned changes its owner, which counts as a delete where that is enforced.
- apiGroups: [""]
  resources: [services]
  verbs: [get, list, watch, create, patch, delete]
# EndpointSlices give buckets DNS names under the Service's, and nodes their stand-ins.
- apiGroups: [discovery.k8s.io]
  resources: [endpointslices]
  verbs: [get, list, create, patch, delete]
- apiGroups: [apps]
  resources: [daemonsets]
  verbs: [get, list, watch, create, patch, delete]
# Each cache's agents get an account that may watch their configuration.
- apiGroups: [""]
  resources: [serviceaccounts]
  verbs: [get, create, patch, delete]
- apiGroups: [rbac.authorization.k8s.io]
  resources: [roles, rolebindings]
  verbs: [get, create, patch, delete]
# For the status: where the agents are, and why a pod was refused.
- apiGroups: [""]
  resources: [pods]
  verbs: [list, watch]
- apiGroups: [""]
  resources: [events]
  verbs: [list, create]
{{- end }}

{{- define "datacache.subjects" -}}
subjects:
  - kind: ServiceAccount
    name: {{ include "datacache.name" . }}
    namespace: {{ .Release.Namespace | quote }}
{{- end -}}

apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "datacache.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "datacache.metadata" . | nindent 2 }}
rules:
  # For the labels that nodeOverrides select by, and to know which nodes are gone or in trouble.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch]
  # For the keys that ServiceAccounts' tokens are verified with.
  - nonResourceURLs: [/.well-known/openid-configuration, /openid/v1/jwks]
    verbs: [get]
  # To know whether the cluster assigns a namespace's users.
  - apiGroups: [""]
    resources: [namespaces]
    {{- with .Values.watchNamespaces }}
    resourceNames: {{ toJson . }}
    {{- end }}
    verbs: [get]
  {{- if include "datacache.webhookPort" . }}
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations]
    resourceNames: [{{ include "datacache.name" . }}]
    verbs: [get, patch]
  {{- end }}
  {{- if not .Values.watchNamespaces }}
  {{- include "datacache.rules" . | nindent 2 }}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  {{- include "datacache.metadata" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ include "datacache.name" . }}}
{{ include "datacache.subjects" . }}
{{- range prepend (.Values.watchNamespaces | default list) .Release.Namespace | uniq }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "datacache.metadata" $ | nindent 2 }}
  namespace: {{ quote . }}
rules:
  {{- if eq . $.Release.Namespace }}
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, update]
  # It notes where caches have files, and runs the pods that remove them.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [list, create, patch, delete]
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, create, delete]
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
  {{- if include "datacache.webhookPort" $ }}
  # It keeps the webhook's certificate.
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ include "datacache.name" $ }}]
    verbs: [get]
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create]
  {{- end }}
  {{- end }}
  {{- if has . $.Values.watchNamespaces }}
  {{- include "datacache.rules" $ | nindent 2 }}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "datacache.metadata" $ | nindent 2 }}
  namespace: {{ quote . }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ include "datacache.name" $ }}}
{{ include "datacache.subjects" $ }}
{{- end }}
{{- range $role, $verbs := dict "view" "get, list, watch" "edit" "create, update, patch, delete, deletecollection" }}
---
# Kubernetes adds this to its own role of that name.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $.Release.Name }}-{{ $role }}
  labels:
    {{- include "datacache.labels" (list $ (dict (print "rbac.authorization.k8s.io/aggregate-to-" $role) "true")) | nindent 4 }}
rules:
  - apiGroups: [datacache.dev]
    resources: [datacaches, warmupjobs]
    verbs: [{{ $verbs }}]
{{- end }}
