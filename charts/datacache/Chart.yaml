apiVersion: v2
name: datacache
description: A memory and NVMe cache between query engines and S3
type: application
version: 0.1.0
appVersion: "0.1.0"
# The Service's trafficDistribution: PreferSameNode is on by default from 1.34.
kubeVersion: ">=1.34.0-0"
