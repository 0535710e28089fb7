# One group writes tables, and another, on NVMe nodes, serves queries and is warm as soon as a commit lands.
apiVersion: datacache.dev/v1alpha1
kind: DataCache
metadata: {name: etl}
spec:
  origin: {credentialsSecret: origin-keys}
  clients:
    - {name: spark, read: ["s3://lake/"], write: ["s3://lake/"], populate: Disposable}
  agent:
    nodeSelector: {pool: etl}
---
apiVersion: datacache.dev/v1alpha1
kind: DataCache
metadata: {name: dashboards}
spec:
  origin: {credentialsSecret: origin-keys}
  clients:
    - {name: trino, read: ["s3://lake/"]}
    - {name: notebooks, read: ["s3://lake/"], queryQuotaPercent: 10}
  pageCache: {size: 8Gi}
  blockCache:
    disks: [{path: /mnt/nvme0}, {path: /mnt/nvme1}]  # the chart's allowedHostPaths must have these
  tables:
    - {name: customer, location: "s3://lake/customer/", ttl: 365d}
    - {name: orders, location: "s3://lake/orders/", format: Iceberg, ttl: 7d}
  agent:
    nodeSelector: {pool: query}
---
apiVersion: datacache.dev/v1alpha1
kind: WarmUpJob
metadata: {name: new-orders}
spec: {cache: dashboards, sources: [{table: orders}], follow: true}
---
apiVersion: datacache.dev/v1alpha1
kind: WarmUpJob
metadata: {name: morning}
spec: {cache: dashboards, sources: [{table: customer}], schedule: "0 6 * * *", bandwidthLimit: 200Mi}
