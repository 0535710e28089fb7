# No disk, so the pods meet the restricted Pod Security level. The origin's keys come from the account's IAM role.
apiVersion: datacache.dev/v1alpha1
kind: DataCache
metadata: {name: small}
spec:
  clients:
    - {name: engines, read: ["s3://lake/"]}
  pageCache: {size: 60%}
  blockCache: {enabled: false}
  agent:
    serviceAccountName: lake-reader
    resources: {limits: {memory: 4Gi}}
