# One image holds the operator and the agent. Build it from the Dockerfile, and push it where your nodes can pull it.
image:
  repository: datacache
  # Empty for the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets. They must exist in this namespace, and in that of each DataCache.
  pullSecrets: []

# The directories on the nodes that a DataCache may put its disks in or under.
allowedHostPaths:
  - /var/lib/datacache

# error, warn, info or debug.
logLevel: info

# The rest is for the operator's own pod. A DataCache's spec.agent has the same for its agents.
resources:
  requests: {cpu: 10m, memory: 64Mi}
  limits: {memory: 256Mi}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
podLabels: {}
podAnnotations: {}
