# Generated from operator/src/resources. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: storeversions.lockstep.dev
spec:
  group: lockstep.dev
  names:
    categories:
    - lockstep
    kind: StoreVersion
    plural: storeversions
    shortNames:
    - sv
    singular: storeversion
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.store
      name: Store
      type: string
    - jsonPath: .spec.version
      name: Version
      type: integer
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.staged
      name: Staged
      type: string
    - jsonPath: .status.records
      name: Records
      type: integer
    - jsonPath: .status.size
      name: Size
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .spec.channel
      name: Channel
      type: string
    - jsonPath: .spec.cluster
      name: Cluster
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: One built version of a store. A store serves the highest version among its StoreVersions that are not held and have no `channel`.
        properties:
          spec:
            properties:
              activateAfter:
                description: Hold the version until this time, such as `2030-01-31T04:00:00Z`.
                format: date-time
                type: string
              channel:
                description: Serve only the readers who ask for this channel. Removing it promotes the version, if its number is the highest. Deleting the object sends those readers back.
                maxLength: 63
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                type: string
              checks:
                description: Refusals before the swap, for each table. A rollback, to a digest that has served under this number or URL, skips them.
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
              deletionPolicy:
                default: Retain
                description: 'When the store''s last StoreVersion is deleted: `Retain` keeps serving until the Store is deleted, and `Delete` removes the store from the nodes. It is ignored with `channel`, and a store that is left with only such versions is retained.'
                enum:
                - Retain
                - Delete
                type: string
              everyNode:
                description: In place of `replicas`, keep a whole copy on every node, also as the cluster is scaled, so that no read is forwarded. It makes at most 255 copies, and 36,864 divided by the partition count.
                type: boolean
              hold:
                default: false
                description: Fetch and verify, but do not switch. Readers can reach a held version by naming it.
                type: boolean
              maxUnavailable:
                default: 0
                description: How many nodes a swap may pass over because they are silent, refilling or unable to write, as long as every partition has a staged replica on the others. A rollback passes over any number.
                format: int32
                maximum: 1024
                minimum: 0
                type: integer
              progressDeadlineSeconds:
                default: 600
                description: How long a wait may go without progress before the version is `Stalled`. It keeps trying.
                format: int32
                maximum: 604800
                minimum: 1
                type: integer
              replicas:
                description: How many nodes hold each partition. When absent, 2, or 1 on a one-node cluster.
                format: int32
                maximum: 9
                minimum: 1
                type: integer
              retain:
                default: 1
                description: How many earlier versions stay on the nodes, for rollbacks that need no fetch. One with the same data as a later one does not count.
                format: int32
                maximum: 10
                minimum: 0
                type: integer
              source:
                description: Where `lockstep build` wrote the version. Set either this or `tables`.
                properties:
                  digest:
                    description: The manifest's SHA-256. When absent, it is pinned on first sight.
                    pattern: ^sha256:[0-9a-f]{64}$
                    type: string
                  snapshot:
                    description: The snapshot of the table or folder that it was built from. It is only shown, as by `lockstep history`.
                    maxLength: 128
                    type: string
                  url:
                    description: The folder that holds `manifest.json`, under one of the cluster's `sources`.
                    maxLength: 1024
                    minLength: 1
                    type: string
                required:
                - url
                type: object
              store:
                description: The name that readers use. When absent, this object's name. It cannot change.
                maxLength: 63
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              tables:
                additionalProperties:
                  properties:
                    checks:
                      description: Each field takes the place of that in the version's `checks`.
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
                    everyNode:
                      description: In place of the version's `everyNode`.
                      type: boolean
                    replicas:
                      description: In place of the version's `replicas` and `everyNode`.
                      format: int32
                      maximum: 9
                      minimum: 1
                      type: integer
                    source:
                      description: Where `lockstep build` wrote the table.
                      properties:
                        digest:
                          description: The manifest's SHA-256. When absent, it is pinned on first sight.
                          pattern: ^sha256:[0-9a-f]{64}$
                          type: string
                        snapshot:
                          description: The snapshot of the table or folder that it was built from. It is only shown, as by `lockstep history`.
                          maxLength: 128
                          type: string
                        url:
                          description: The folder that holds `manifest.json`, under one of the cluster's `sources`.
                          maxLength: 1024
                          minLength: 1
                          type: string
                      required:
                      - url
                      type: object
                  required:
                  - source
                  type: object
                description: Up to 64 built folders that are checked, swapped and rolled back as one, and read as `<store>/<name>`. A name has up to 63 letters, digits, `-` and `_`.
                maxProperties: 64
                type: object
                x-kubernetes-validations:
                - message: name at least one table
                  rule: size(self) > 0
                - message: a table's name has 1 to 63 letters, digits, dashes and underscores, and starts with a letter or digit
                  rule: self.all(name, name.matches('^[A-Za-z0-9][-_A-Za-z0-9]{0,62}$'))
              version:
                description: A counter or a timestamp. A number means one digest while it is in use or in the store's history.
                format: int64
                minimum: 0
                type: integer
            required:
            - cluster
            - version
            type: object
            x-kubernetes-validations:
            - message: 'set exactly one of source and tables: source for one built folder, tables for several'
              rule: has(self.source) != has(self.tables)
          status:
            default:
              observedGeneration: -1
            properties:
              comparison:
                description: How the version differs from the one that served when it was pushed. With `tables`, each has its own.
                properties:
                  bytesGrowthPercent:
                    description: Growth in bytes; negative for a drop.
                    format: double
                    type: number
                  keySample:
                    description: '`Traffic` for a sample of recent hits, `Uniform` for one of the other version''s keys.'
                    type: string
                  lostKeysPercent:
                    description: The share of the sampled keys that it lacks. Like all sampled figures, known once it is staged.
                    format: double
                    type: number
                  nullRiseField:
                    description: The field whose nulls rose most. Absent if none rose, or whole values are null.
                    type: string
                  nullRisePercent:
                    description: The largest rise, in points, of a field's share of null or missing values.
                    format: double
                    type: number
                  recordsGrowthPercent:
                    description: Growth in records; negative for a drop.
                    format: double
                    type: number
                  sampledKeys:
                    description: How many hits or keys were sampled.
                    format: int32
                    minimum: 0
                    type: integer
                  sampledRecords:
                    description: How many of its records were read for nulls.
                    format: int32
                    minimum: 0
                    type: integer
                  version:
                    description: The version that it is compared with.
                    format: int64
                    type: integer
                required:
                - bytesGrowthPercent
                - recordsGrowthPercent
                - version
                type: object
              conditions:
                description: '`Ready` and `Serving`, and `Reconciling` or `Stalled` while `Ready` is false. A version that is held, superseded or on a channel, and needs no more work, is Ready and not Serving.'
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
              digest:
                description: The digest in use. With `tables`, it is made from their names and digests.
                type: string
              fetchedPercent:
                description: How much of all replicas has arrived, while the version is being fetched.
                format: int32
                maximum: 255
                minimum: 0
                type: integer
              observedGeneration:
                description: The generation that this status describes; -1 until the operator has seen the object.
                format: int64
                type: integer
              phase:
                description: Where the version stands.
                enum:
                - Pending
                - Fetching
                - Staged
                - Serving
                - OnChannel
                - Superseded
                - Failed
                type: string
              records:
                description: From the manifests.
                format: int64
                minimum: 0
                type: integer
              size:
                description: The size of one copy.
                type: string
              staged:
                description: Nodes that have verified their share, of those that have one, such as `2/3`.
                type: string
              store:
                description: The store's name.
                type: string
              tables:
                additionalProperties:
                  properties:
                    comparison:
                      description: As the version's `comparison`, with the table of the same name. Absent for a new table.
                      properties:
                        bytesGrowthPercent:
                          description: Growth in bytes; negative for a drop.
                          format: double
                          type: number
                        keySample:
                          description: '`Traffic` for a sample of recent hits, `Uniform` for one of the other version''s keys.'
                          type: string
                        lostKeysPercent:
                          description: The share of the sampled keys that it lacks. Like all sampled figures, known once it is staged.
                          format: double
                          type: number
                        nullRiseField:
                          description: The field whose nulls rose most. Absent if none rose, or whole values are null.
                          type: string
                        nullRisePercent:
                          description: The largest rise, in points, of a field's share of null or missing values.
                          format: double
                          type: number
                        recordsGrowthPercent:
                          description: Growth in records; negative for a drop.
                          format: double
                          type: number
                        sampledKeys:
                          description: How many hits or keys were sampled.
                          format: int32
                          minimum: 0
                          type: integer
                        sampledRecords:
                          description: How many of its records were read for nulls.
                          format: int32
                          minimum: 0
                          type: integer
                        version:
                          description: The version that it is compared with.
                          format: int64
                          type: integer
                      required:
                      - bytesGrowthPercent
                      - recordsGrowthPercent
                      - version
                      type: object
                    digest:
                      description: The digest in use.
                      type: string
                    records:
                      description: From the manifest.
                      format: int64
                      minimum: 0
                      type: integer
                    size:
                      description: The size of one copy.
                      type: string
                  required:
                  - digest
                  - records
                  - size
                  type: object
                description: Each of `spec.tables`, once all their manifests have been read.
                type: object
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: a store's name has at most 63 characters; set spec.store
          rule: has(self.spec.store) || size(self.metadata.name) <= 63
        - message: spec.cluster cannot change; for another cluster, use another name or namespace, or delete this StoreVersion first
          rule: self.spec.cluster == oldSelf.spec.cluster
        - message: spec.clusterNamespace cannot change; for another cluster, use another name, or delete this StoreVersion first
          rule: '(has(self.spec.clusterNamespace) ? self.spec.clusterNamespace : '''') == (has(oldSelf.spec.clusterNamespace) ? oldSelf.spec.clusterNamespace : '''')'
        - message: the store's name cannot change; for another store, use a StoreVersion of another name
          rule: '(has(self.spec.store) ? self.spec.store : self.metadata.name) == (has(oldSelf.spec.store) ? oldSelf.spec.store : oldSelf.metadata.name)'
    served: true
    storage: true
    subresources:
      status: {}
