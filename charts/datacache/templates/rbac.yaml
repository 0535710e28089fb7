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
  - apiGroups: [""]
    resources: [services]
    verbs: [get, list, watch, create, patch]
  - apiGroups: [apps]
    resources: [daemonsets]
    verbs: [get, list, watch, create, patch]
  # Each cache's agents get an account that may watch their configuration.
  - apiGroups: [""]
    resources: [serviceaccounts]
    verbs: [get, create, patch]
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [roles, rolebindings]
    verbs: [get, create, patch]
  # For the status: where the agents are, and why a pod was refused.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [events]
    verbs: [list, create]
  # For the labels that nodeOverrides select by.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  {{- include "datacache.metadata" . | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ include "datacache.name" . }}
subjects:
  - kind: ServiceAccount
    name: {{ include "datacache.name" . }}
    namespace: {{ .Release.Namespace | quote }}
