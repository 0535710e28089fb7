# A cache on every node, in front of AWS S3. Add origin.endpoint for another S3.
apiVersion: datacache.dev/v1alpha1
kind: DataCache
metadata: {name: analytics}
spec:
  origin: {region: us-east-1, credentialsSecret: origin-keys}
  clients:
    - {name: engines, read: ["s3://lake/"]}
