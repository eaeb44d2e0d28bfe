# Generated from charts/lockstep by deploy/render. Do not edit.
# Apply crds/ first, and replace lockstep:0.2.0 with your image in both places.
apiVersion: v1
kind: Namespace
metadata:
  name: lockstep-system
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: lockstep-operator
  namespace: "lockstep-system"
  labels:
    app.kubernetes.io/name: lockstep
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "lockstep"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lockstep-operator:lockstep-system
  labels:
    app.kubernetes.io/name: lockstep
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "lockstep"
rules:
  - apiGroups: [lockstep.dev]
    resources: [storeclusters, storefeeds]
    verbs: [get, list, watch]
  # It writes only those that a StoreFeed owns. Some clusters ask for `delete` before one may get a new owner.
  - apiGroups: [lockstep.dev]
    resources: [storeversions]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [get, list, watch, create, delete]
  - apiGroups: [lockstep.dev]
    resources: [stores]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [lockstep.dev]
    resources: [storeclusters/status, storefeeds/status, storeversions/status, stores/status]
    verbs: [update]
  # What a StoreCluster owns. Some clusters ask for `delete` before an object may get a new owner.
  - apiGroups: [""]
    resources: [configmaps, serviceaccounts, services]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [get, list, watch, create, patch, delete]
  # Neither verb answers with what a Secret held before.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create, update]
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, patch, delete]
  - apiGroups: [""]
    resources: [pods/eviction]
    verbs: [create]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [list, patch, delete]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lockstep-operator:lockstep-system:nodes
  labels:
    app.kubernetes.io/name: lockstep
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "lockstep"
rules:
  - apiGroups: [""]
    resources: [nodes]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lockstep-operator:lockstep-system:view
  labels:
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [lockstep.dev]
    resources: [storeclusters, storefeeds, storeversions, stores]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lockstep-operator:lockstep-system:edit
  labels:
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [lockstep.dev]
    resources: [storeclusters, storeclusters/scale, storefeeds, storeversions]
    verbs: [get, create, update, patch, delete, deletecollection]
  - apiGroups: [lockstep.dev]
    resources: [stores]
    verbs: [delete, deletecollection]
---
# For a tenant. Unlike the one above it makes no StoreCluster, which could run any pod.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lockstep-operator:lockstep-system:push
rules:
  - apiGroups: [lockstep.dev]
    resources: [storefeeds, storeversions]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
  - apiGroups: [lockstep.dev]
    resources: [storeclusters, stores]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: lockstep-operator:lockstep-system
  labels:
    app.kubernetes.io/name: lockstep
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "lockstep"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: "lockstep-operator:lockstep-system"}
subjects:
  - kind: ServiceAccount
    name: lockstep-operator
    namespace: "lockstep-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: lockstep-operator:lockstep-system:nodes
  labels:
    app.kubernetes.io/name: lockstep
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "lockstep"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: "lockstep-operator:lockstep-system:nodes"}
subjects:
  - kind: ServiceAccount
    name: lockstep-operator
    namespace: "lockstep-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: lockstep-operator
  namespace: "lockstep-system"
  labels:
    app.kubernetes.io/name: lockstep
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "lockstep"
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, update]
  # The clusters' certificate authorities.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, list, create, update, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: lockstep-operator
  namespace: "lockstep-system"
  labels:
    app.kubernetes.io/name: lockstep
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "lockstep"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: "lockstep-operator"}
subjects:
  - kind: ServiceAccount
    name: lockstep-operator
    namespace: "lockstep-system"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: lockstep-operator
  namespace: "lockstep-system"
  labels:
    app.kubernetes.io/name: lockstep
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "lockstep"
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: lockstep
      app.kubernetes.io/component: operator
      app.kubernetes.io/instance: "lockstep"
  template:
    metadata:
      labels:
        app.kubernetes.io/component: operator
        app.kubernetes.io/instance: lockstep
        app.kubernetes.io/name: lockstep
    spec:
      serviceAccountName: lockstep-operator
      enableServiceLinks: false
      containers:
        - name: operator
          image: lockstep:0.2.0
          imagePullPolicy: IfNotPresent
          args:
            - operator
            - --node-image=lockstep:0.2.0
            - --node-image-pull-policy=IfNotPresent
            - --lease=lockstep-operator
            - --authority-days=730
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - name: LOCKSTEP_LOG_FORMAT
              value: text
            - name: RUST_LOG
              value: "warn,lockstep=info"
          ports:
            - {name: metrics, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests:
              cpu: 50m
              memory: 64Mi
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            readOnlyRootFilesystem: true
      securityContext:
        runAsGroup: 65532
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: lockstep
              app.kubernetes.io/component: operator
              app.kubernetes.io/instance: "lockstep"
---
# A feed's Job can use any Secret or service account of its namespace, so its author must be able to already.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: feeds.lockstep-operator.lockstep-system
spec:
  matchConstraints:
    resourceRules:
      - {apiGroups: [lockstep.dev], apiVersions: ["*"], resources: [storefeeds], operations: [CREATE, UPDATE]}
  matchConditions:
    - {name: spec-changes, expression: "oldObject == null || object.spec != oldObject.spec"}
  validations:
    - expression: authorizer.group('batch').resource('jobs').namespace(request.namespace).check('create').allowed()
      message: a StoreFeed runs Jobs, so you need the right to create jobs in its namespace
      reason: Forbidden
    - expression: authorizer.group('lockstep.dev').resource('storeversions').namespace(request.namespace).check('create').allowed()
      message: a StoreFeed pushes versions, so you need the right to create storeversions in its namespace
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: feeds.lockstep-operator.lockstep-system
spec:
  policyName: feeds.lockstep-operator.lockstep-system
  validationActions: [Deny]
