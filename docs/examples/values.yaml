# Chart values: an operator for one namespace, with a first DataCache, dashboards and network policies.
watchNamespaces: [lake]
commonLabels: {team: data}
dashboards: {enabled: true}
networkPolicy: {enabled: true}
dataCache:
  create: true
  namespace: lake
  spec:
    origin: {credentialsSecret: origin-keys}
    clients:
      - {name: engines, read: ["s3://lake/"]}
