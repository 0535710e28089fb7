# The demo's DataCache. The same file works with `kubectl apply` and with `datacache-agent serve --config`.
apiVersion: datacache.dev/v1alpha1
kind: DataCache
metadata:
  name: analytics
spec:
  origin:
    endpoint: http://s3.storage:8333 # omit for AWS S3
    credentialsSecret: origin-keys # omit for IRSA or Pod Identity
  clients:
    - name: engines
      secret: engine-keys # omit on a cluster, and the operator makes the Secret analytics-engines
      read: ["s3://lake/"]
  pageCache:
    size: 256Mi
  blockCache:
    disks:
      - {path: /var/lib/datacache, size: 1Gi}
---
apiVersion: v1
kind: Secret
metadata:
  name: origin-keys
stringData:
  AWS_ACCESS_KEY_ID: demo-origin
  AWS_SECRET_ACCESS_KEY: demo-origin-secret
---
apiVersion: v1
kind: Secret
metadata:
  name: engine-keys
stringData:
  AWS_ACCESS_KEY_ID: demo
  AWS_SECRET_ACCESS_KEY: demo-secret
