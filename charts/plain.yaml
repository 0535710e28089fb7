# The operator without Helm; apply crds/generated too. Written by charts/update.
apiVersion: v1
kind: Namespace
metadata: {name: datacache}
---
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: "datacache-agent"
  labels:
    app.kubernetes.io/instance: datacache
    app.kubernetes.io/name: datacache-operator
    app.kubernetes.io/version: 0.1.0
  annotations:
    helm.sh/resource-policy: keep
value: 1000000
description: Lets a datacache agent get its room back on a full node.
---
# A node with DiskPressure admits only critical pods, so the pod that removes a cache's files there is one. GKE allows those
# only in a namespace that has a quota for them.
apiVersion: v1
kind: ResourceQuota
metadata:
  name: datacache-operator
  labels:
    app.kubernetes.io/instance: datacache
    app.kubernetes.io/name: datacache-operator
    app.kubernetes.io/version: 0.1.0
  namespace: "datacache"
spec:
  hard: {pods: 10k}
  scopeSelector:
    matchExpressions:
      - {scopeName: PriorityClass, operator: In, values: [system-node-critical]}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: datacache-operator
  labels:
    app.kubernetes.io/instance: datacache
    app.kubernetes.io/name: datacache-operator
    app.kubernetes.io/version: 0.1.0
  namespace: "datacache"
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: datacache-operator
      app.kubernetes.io/instance: "datacache"
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: datacache-operator
  labels:
    app.kubernetes.io/instance: datacache
    app.kubernetes.io/name: datacache-operator
    app.kubernetes.io/version: 0.1.0
  namespace: "datacache"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: datacache-operator
  labels:
    app.kubernetes.io/instance: datacache
    app.kubernetes.io/name: datacache-operator
    app.kubernetes.io/version: 0.1.0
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
    verbs: [get]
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
---
# Kubernetes adds this to its own role of that name.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: datacache-edit
  labels:
    app.kubernetes.io/instance: datacache
    app.kubernetes.io/name: datacache-operator
    app.kubernetes.io/version: 0.1.0
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [datacache.dev]
    resources: [datacaches, warmupjobs]
    verbs: [create, update, patch, delete, deletecollection]
---
# Kubernetes adds this to its own role of that name.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: datacache-view
  labels:
    app.kubernetes.io/instance: datacache
    app.kubernetes.io/name: datacache-operator
    app.kubernetes.io/version: 0.1.0
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [datacache.dev]
    resources: [datacaches, warmupjobs]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: datacache-operator
  labels:
    app.kubernetes.io/instance: datacache
    app.kubernetes.io/name: datacache-operator
    app.kubernetes.io/version: 0.1.0
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: datacache-operator}
subjects:
  - kind: ServiceAccount
    name: datacache-operator
    namespace: "datacache"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: datacache-operator
  labels:
    app.kubernetes.io/instance: datacache
    app.kubernetes.io/name: datacache-operator
    app.kubernetes.io/version: 0.1.0
  namespace: "datacache"
rules:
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
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: datacache-operator
  labels:
    app.kubernetes.io/instance: datacache
    app.kubernetes.io/name: datacache-operator
    app.kubernetes.io/version: 0.1.0
  namespace: "datacache"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: datacache-operator}
subjects:
  - kind: ServiceAccount
    name: datacache-operator
    namespace: "datacache"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: datacache-operator
  labels:
    app.kubernetes.io/instance: datacache
    app.kubernetes.io/name: datacache-operator
    app.kubernetes.io/version: 0.1.0
  namespace: "datacache"
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: datacache-operator
      app.kubernetes.io/instance: "datacache"
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: datacache
        app.kubernetes.io/name: datacache-operator
    spec:
      serviceAccountName: datacache-operator
      securityContext: {"runAsGroup":65532,"runAsNonRoot":true,"runAsUser":65532,"seccompProfile":{"type":"RuntimeDefault"}}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: datacache-operator
              app.kubernetes.io/instance: "datacache"
      containers:
        - name: operator
          image: "datacache:0.1.0"
          imagePullPolicy: IfNotPresent
          command: [/usr/local/bin/datacache-operator]
          terminationMessagePolicy: FallbackToLogsOnError
          resources: {"limits":{"memory":"256Mi"},"requests":{"cpu":"10m","memory":"64Mi"}}
          securityContext: {"allowPrivilegeEscalation":false,"capabilities":{"drop":["ALL"]},"readOnlyRootFilesystem":true}
          args:
            - run
            - --lease=datacache-operator
            - "--image=datacache:0.1.0"
            - --image-pull-policy=IfNotPresent
            - "--allowed-host-path=/var/lib/datacache"
            - --agent-priority-class=datacache-agent
          env:
            - {name: RUST_LOG, value: info}
          ports:
            - {name: health, containerPort: 8080, protocol: TCP}
          readinessProbe:
            httpGet: {path: /healthz, port: health}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            timeoutSeconds: 5
