{{- if .Values.crds.install }}
# Generated from the types in crds/src. To update: UPDATE=1 cargo test -p datacache-crds
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: warmupjobs.datacache.dev
spec:
  group: datacache.dev
  names:
    kind: WarmUpJob
    plural: warmupjobs
    shortNames:
    - warm
    singular: warmupjob
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.cache
      name: Cache
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.progress
      name: Progress
      type: string
    - jsonPath: .status.rate
      name: Rate
      type: string
    - jsonPath: .status.timeLeft
      name: Left
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.message
      name: Message
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Loads data into a DataCache before it is read.
        properties:
          spec:
            description: Loads data into a DataCache before it is read.
            properties:
              bandwidthLimit:
                description: The most that each node loads in a second. Omit it for no limit.
                maxLength: 32
                nullable: true
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be a size such as 512Mi, 1.5Ti, 10G or 1073741824, or a percentage from 0% to 100%
                  rule: 'type(self) == int ? self >= 0 : self.matches(''^([0-9]+|[0-9]+([.][0-9]+)?([KMGTPE]i|[kMGTPE]|[eE][0-9]+)|(100([.]0+)?|[0-9]{1,2}([.][0-9]+)?)%)$'')'
              cache:
                description: The DataCache to warm, in this namespace.
                maxLength: 63
                minLength: 1
                type: string
              cancel:
                default: false
                description: When true, the job stops. What it has loaded stays.
                type: boolean
              dryRun:
                default: false
                description: |-
                  When true, the job loads nothing, and reports its size, what is already cached and whether
                  it fits.
                type: boolean
              follow:
                default: false
                description: When true, the job goes on warming what is newly written, until it is cancelled or deleted.
                type: boolean
              force:
                default: false
                description: When true, a job that is larger than the cache loads what fits instead of failing.
                type: boolean
              placement:
                default: Spread
                description: |-
                  Spread puts each block on the node that owns it. EveryNode puts all of them on each node, as
                  Spread also does where the DataCache has sharing turned off.
                enum:
                - Spread
                - EveryNode
                type: string
              schedule:
                description: |-
                  A cron line of five fields, in UTC. A run that is due while the last is still going is
                  skipped. Omit it to run once.
                maxLength: 200
                nullable: true
                type: string
              sources:
                description: What to load, in this order.
                items:
                  description: One thing to load.
                  properties:
                    columns:
                      description: Of Parquet and ORC files, load only these columns and the footer. Omit it for all columns.
                      items:
                        type: string
                      maxItems: 1024
                      type: array
                    fromCache:
                      description: Another DataCache in this namespace. What is hot there is loaded, as far as it fits.
                      nullable: true
                      type: string
                    location:
                      description: One object, or everything in a directory.
                      maxLength: 1300
                      nullable: true
                      type: string
                      x-kubernetes-validations:
                      - message: must be s3://BUCKET/PREFIX/ or s3://BUCKET/KEY
                        rule: self.matches('^s3[an]?://[A-Za-z0-9]')
                    partitions:
                      description: Patterns such as dt=2026-12-* or region=eu/year=2026. Omit it for all partitions.
                      items:
                        type: string
                      maxItems: 256
                      type: array
                    table:
                      description: |-
                        The name of one of the DataCache's tables, or CATALOG.NAMESPACE.TABLE, where TABLE may be *.
                        Of a table with snapshots, only the current one is loaded.
                      nullable: true
                      type: string
                  type: object
                  x-kubernetes-validations:
                  - message: must have exactly one of location, table and fromCache
                    rule: '[has(self.location), has(self.table), has(self.fromCache)].exists_one(given, given)'
                  - message: may have partitions and columns only with table
                    rule: has(self.table) || !has(self.partitions) && !has(self.columns)
                maxItems: 64
                minItems: 1
                type: array
              ttl:
                description: Keeps the data in the TTL queue for this long after it is warmed. Omit it for none.
                maxLength: 32
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 0s, 500ms, 90s, 1h30m or 365d
                  rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
              ttlSecondsAfterFinished:
                default: 604800
                description: The job is deleted this long after it has ended for good.
                format: int32
                minimum: 0.0
                type: integer
            required:
            - cache
            - sources
            type: object
            x-kubernetes-validations:
            - message: may have a schedule or follow, and not both
              rule: '!(has(self.schedule) && self.follow)'
          status:
            default:
              observedGeneration: -1
            description: What the operator last saw.
            nullable: true
            properties:
              alreadyCachedBytes:
                default: 0
                description: The part of totalBytes that was in the cache before.
                format: int64
                type: integer
              completionTime:
                description: When it ended.
                format: date-time
                nullable: true
                type: string
              conditions:
                description: Complete and Failed, and for kstatus, Reconciling and Stalled.
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              coordinator:
                description: The node whose agent leads the run.
                nullable: true
                type: string
              finishedBatches:
                default: 0
                description: Batches that have been loaded.
                format: int64
                type: integer
              fits:
                description: Whether all that the sources hold fits.
                nullable: true
                type: boolean
              lastRun:
                description: How the last run of a schedule ended.
                nullable: true
                properties:
                  completionTime:
                    description: When it ended.
                    format: date-time
                    nullable: true
                    type: string
                  message:
                    default: ''
                    description: Its last message.
                    type: string
                  phase:
                    default: Pending
                    description: Where the job's current or last run stands.
                    enum:
                    - Pending
                    - Running
                    - Succeeded
                    - Failed
                    - Cancelled
                    type: string
                  startTime:
                    description: When it began.
                    format: date-time
                    nullable: true
                    type: string
                  warmedBytes:
                    default: 0
                    description: The bytes that it left in the cache.
                    format: int64
                    type: integer
                type: object
              message:
                default: ''
                description: What the job is doing or waiting for, or how it ended.
                type: string
              nextRunTime:
                description: When the schedule is next due.
                format: date-time
                nullable: true
                type: string
              observedGeneration:
                default: -1
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              phase:
                default: Pending
                description: Where the job's current or last run stands.
                enum:
                - Pending
                - Running
                - Succeeded
                - Failed
                - Cancelled
                type: string
              progress:
                default: ''
                description: warmedBytes of totalBytes, for people.
                type: string
              rate:
                default: ''
                description: How fast it is loading, for people.
                type: string
              sequence:
                default: 0
                description: Orders the jobs that were created in one second.
                format: int64
                type: integer
              skippedBytes:
                default: 0
                description: What the sources hold beyond totalBytes, and was left out because it does not fit.
                format: int64
                type: integer
              specDigest:
                default: ''
                description: |-
                  Stands for the spec that was run. Any change to that, except to ttlSecondsAfterFinished,
                  runs the job again.
                type: string
              startTime:
                description: When the run began.
                format: date-time
                nullable: true
                type: string
              timeLeft:
                default: ''
                description: How long that will take, for people.
                type: string
              totalBatches:
                default: 0
                description: Batches of about 10 GiB, or 10,000 objects.
                format: int64
                type: integer
              totalBytes:
                default: 0
                description: The bytes to load.
                format: int64
                type: integer
              totalObjects:
                default: 0
                description: The objects to load, in whole or in part.
                format: int64
                type: integer
              usableBytes:
                default: 0
                description: How much this job could load.
                format: int64
                type: integer
              vanishedBytes:
                default: 0
                description: The part of totalBytes that was in those.
                format: int64
                type: integer
              vanishedObjects:
                default: 0
                description: Objects that were deleted or replaced while the job ran.
                format: int64
                type: integer
              warmedBytes:
                default: 0
                description: The part of totalBytes that is in the cache.
                format: int64
                type: integer
            type: object
        required:
        - spec
        title: WarmUpJob
        type: object
    served: true
    storage: true
    subresources:
      status: {}
{{- end }}
