# Generated from operator/src/resources. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: storefeeds.lockstep.dev
spec:
  group: lockstep.dev
  names:
    categories:
    - lockstep
    kind: StoreFeed
    plural: storefeeds
    shortNames:
    - sf
    singular: storefeed
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.version
      name: Version
      type: integer
    - jsonPath: .status.snapshot
      name: Snapshot
      type: string
    - jsonPath: .status.snapshotTime
      name: Written
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.lastFailure.time
      name: Failed
      type: date
    - jsonPath: .status.lastFailure.cause
      name: Cause
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Keeps a store following an input. It owns a Job and a StoreVersion, both named `<feed>-feed`. Its name has at most 58 characters.
        properties:
          spec:
            properties:
              cluster:
                description: The StoreCluster. It cannot change.
                maxLength: 52
                pattern: ^[a-z]([-a-z0-9]*[a-z0-9])?$
                type: string
              clusterNamespace:
                description: The StoreCluster's namespace, if that is another, whose `tenants` must then list this one. It cannot change.
                maxLength: 63
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              compress:
                description: As `--compress`.
                enum:
                - zstd
                type: string
              every:
                description: How long after a run the next one starts, such as `30s` or `1h30m`. Without this or `schedule`, `5m`.
                pattern: ^([0-9]+d)?([0-9]+h)?([0-9]+m)?([0-9]+s)?$
                type: string
              flags:
                description: Other flags of `lockstep build`, such as `--max-bad-rows=10`.
                items:
                  type: string
                type: array
              imagePullSecrets:
                description: As in a pod. The Job runs the operator's image.
                items:
                  properties:
                    name:
                      description: A name in the same namespace.
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                      type: string
                  required:
                  - name
                  type: object
                type: array
              input:
                description: Where the rows are.
                properties:
                  newest:
                    default: false
                    description: Each subfolder is a whole export, such as `day=2030-01-31`. Take the finished one whose name is last.
                    type: boolean
                  quietFor:
                    description: How long files without a `_SUCCESS` must be seen unchanged before they count as finished. When absent, `5m`, and `2s` for a `url` that names one file.
                    pattern: ^([0-9]+d)?([0-9]+h)?([0-9]+m)?([0-9]+s)?$
                    type: string
                  table:
                    description: The table's name in that catalog, such as `sales.features`.
                    maxLength: 1024
                    minLength: 1
                    type: string
                  url:
                    description: A Delta or Iceberg table, a folder, a file or a pattern. With `table`, an Iceberg REST catalog.
                    maxLength: 1024
                    minLength: 1
                    type: string
                  warehouse:
                    description: For a catalog that has several.
                    maxLength: 1024
                    minLength: 1
                    type: string
                required:
                - url
                type: object
              keep:
                default: 3
                description: How many of its versions stay in `output`, as `lockstep prune --keep` counts.
                format: int32
                maximum: 1000
                minimum: 1
                type: integer
              key:
                description: The key's columns, as `--key` of `lockstep build`.
                items:
                  type: string
                minItems: 1
                type: array
              latestBy:
                description: As `--latest-by`.
                type: string
              maxAge:
                description: The condition `Stale` is true while what serves was written longer ago than this, such as `2h` or `1d`.
                pattern: ^([0-9]+d)?([0-9]+h)?([0-9]+m)?([0-9]+s)?$
                type: string
              output:
                description: The folder below which versions are built, under one of the cluster's `sources`.
                maxLength: 960
                minLength: 1
                type: string
              pod:
                description: Additions to the Job's pod, with the fields of a StoreCluster's `pod`.
                properties:
                  affinity:
                    description: As in a pod.
                    type: object
                    x-kubernetes-map-type: atomic
                    x-kubernetes-preserve-unknown-fields: true
                  annotations:
                    additionalProperties:
                      type: string
                    description: Added to each pod.
                    type: object
                  env:
                    description: As in a container.
                    items:
                      type: object
                      x-kubernetes-map-type: atomic
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                  envFrom:
                    description: As in a container.
                    items:
                      type: object
                      x-kubernetes-map-type: atomic
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                  labels:
                    additionalProperties:
                      type: string
                    description: Added to each pod.
                    type: object
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: As in a pod.
                    type: object
                  priorityClassName:
                    description: As in a pod.
                    type: string
                  securityContext:
                    description: As in a pod. When absent, user and group 65532 under the `restricted` Pod Security level; OpenShift chooses the ids itself.
                    type: object
                    x-kubernetes-map-type: atomic
                    x-kubernetes-preserve-unknown-fields: true
                  tolerations:
                    description: As in a pod.
                    items:
                      type: object
                      x-kubernetes-map-type: atomic
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                  topologySpreadConstraints:
                    description: As in a pod. When absent, pods prefer different zones and different machines.
                    items:
                      type: object
                      x-kubernetes-map-type: atomic
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                  volumeMounts:
                    description: As in a container.
                    items:
                      type: object
                      x-kubernetes-map-type: atomic
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                  volumes:
                    description: As in a pod. Names that start with `lockstep-` are the operator's.
                    items:
                      type: object
                      x-kubernetes-map-type: atomic
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                type: object
              resources:
                description: As in a container. A build sorts in half of a memory limit, and without one in 512 MiB.
                type: object
                x-kubernetes-map-type: atomic
                x-kubernetes-preserve-unknown-fields: true
              schedule:
                description: In place of `every`, the times of the runs in cron's five fields, in UTC.
                maxLength: 256
                type: string
              scratch:
                description: The source of a volume for temporary files, as in a pod. When absent, an `emptyDir`.
                type: object
                x-kubernetes-map-type: atomic
                x-kubernetes-preserve-unknown-fields: true
              secretRef:
                description: A Secret with the cloud's usual variables, such as `AWS_ACCESS_KEY_ID`, which become the Job's environment.
                properties:
                  name:
                    description: A name in the same namespace.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - name
                type: object
              serviceAccountName:
                description: For a workload identity. The Job gets no token for the Kubernetes API.
                maxLength: 253
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              store:
                description: The name that readers use. When absent, this object's name. It cannot change.
                maxLength: 63
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              suspend:
                default: false
                description: Ends a run that is under way, and starts none. What serves serves on.
                type: boolean
              template:
                description: Settings of the StoreVersion. A change also applies to the present one.
                properties:
                  checks:
                    description: As in a StoreVersion.
                    properties:
                      allowSchemaChange:
                        description: Accept another content type, or a value schema that removes or retypes a field of the serving version's. In a version's own `checks`, also accept that a table is gone.
                        type: boolean
                      maxGrowthPercent:
                        description: The largest growth in records or bytes from the serving version.
                        format: int32
                        maximum: 1000000
                        minimum: 0
                        type: integer
                      maxLostKeysPercent:
                        description: The largest share of recent hits that would be absent; with little traffic, of the serving version's keys. When set nowhere, 50; 100 turns it off.
                        format: int32
                        maximum: 100
                        minimum: 0
                        type: integer
                      maxNullRisePercent:
                        description: The largest rise, in points, of a top-level field's share of null, missing, NaN or infinite values. When set nowhere, 50; 100 turns it off.
                        format: int32
                        maximum: 100
                        minimum: 0
                        type: integer
                      maxShrinkPercent:
                        description: The largest drop in records from the serving version.
                        format: int32
                        maximum: 100
                        minimum: 0
                        type: integer
                      minRecords:
                        description: The fewest records that the version may have.
                        format: int64
                        minimum: 0
                        type: integer
                      probeKeys:
                        description: Keys that must be present.
                        items:
                          maxLength: 1024
                          type: string
                        maxItems: 100
                        type: array
                    type: object
                  deletionPolicy:
                    description: As in a StoreVersion, which is deleted with its feed.
                    enum:
                    - Retain
                    - Delete
                    type: string
                  everyNode:
                    description: As in a StoreVersion.
                    type: boolean
                  maxUnavailable:
                    description: As in a StoreVersion.
                    format: int32
                    maximum: 1024
                    minimum: 0
                    type: integer
                  progressDeadlineSeconds:
                    description: As in a StoreVersion.
                    format: int32
                    maximum: 604800
                    minimum: 1
                    type: integer
                  replicas:
                    description: As in a StoreVersion.
                    format: int32
                    maximum: 9
                    minimum: 1
                    type: integer
                  retain:
                    description: As in a StoreVersion.
                    format: int32
                    maximum: 10
                    minimum: 0
                    type: integer
                type: object
              timeout:
                description: A run that takes longer fails. When absent, `6h`.
                pattern: ^([0-9]+d)?([0-9]+h)?([0-9]+m)?([0-9]+s)?$
                type: string
              typed:
                default: false
                description: As `--typed`.
                type: boolean
              types:
                additionalProperties:
                  type: string
                description: As `--type`, by column.
                type: object
              value:
                description: As `--value`. When absent, all other columns.
                items:
                  type: string
                type: array
            required:
            - cluster
            - input
            - key
            - output
            type: object
            x-kubernetes-validations:
            - message: set every or schedule, not both
              rule: '!(has(self.every) && has(self.schedule))'
          status:
            default:
              observedGeneration: -1
            properties:
              builds:
                description: The feed's latest version, and those that the store's history has or that are barred. Their fields may change with any release.
                items:
                  type: object
                  x-kubernetes-map-type: atomic
                  x-kubernetes-preserve-unknown-fields: true
                type: array
              conditions:
                description: '`Ready`, and `Reconciling` or `Stalled` while it is false. With `maxAge`, also `Stale`.'
                items:
                  properties:
                    lastTransitionTime:
                      format: date-time
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      format: int64
                      type: integer
                    reason:
                      type: string
                    status:
                      enum:
                      - 'True'
                      - 'False'
                      type: string
                    type:
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              lastFailure:
                description: It stays after the feed has recovered.
                properties:
                  cause:
                    description: Why the run failed, or its version was refused.
                    type: string
                  run:
                    description: The number of the run, which is also that of its version.
                    format: int64
                    type: integer
                  time:
                    description: When it was seen.
                    format: date-time
                    type: string
                required:
                - cause
                - run
                - time
                type: object
              lastRun:
                description: What the feed remembers of its last run. Its fields may change with any release.
                type: object
                x-kubernetes-map-type: atomic
                x-kubernetes-preserve-unknown-fields: true
              nextRun:
                description: When the next run is due.
                format: date-time
                type: string
              observedGeneration:
                description: The generation that this status describes; -1 until the operator has seen the object.
                format: int64
                type: integer
              snapshot:
                description: The state of the input that it was built from, if this feed built it.
                type: string
              snapshotTime:
                description: When that was written.
                format: date-time
                type: string
              version:
                description: The version that serves, whoever pushed it.
                format: int64
                type: integer
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: a feed's name has at most 58 characters; give the store a longer one with spec.store
          rule: size(self.metadata.name) <= 58
        - message: spec.cluster cannot change; for another cluster, use another name or namespace, or delete this StoreFeed first
          rule: self.spec.cluster == oldSelf.spec.cluster
        - message: spec.clusterNamespace cannot change; for another cluster, use another name, or delete this StoreFeed first
          rule: '(has(self.spec.clusterNamespace) ? self.spec.clusterNamespace : '''') == (has(oldSelf.spec.clusterNamespace) ? oldSelf.spec.clusterNamespace : '''')'
        - message: the store's name cannot change; for another store, use a StoreFeed of another name
          rule: '(has(self.spec.store) ? self.spec.store : self.metadata.name) == (has(oldSelf.spec.store) ? oldSelf.spec.store : oldSelf.metadata.name)'
    served: true
    storage: true
    subresources:
      status: {}
