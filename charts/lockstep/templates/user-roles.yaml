{{- if .Values.rbac.aggregate }}
{{- $policy := include "lockstep.globalName" . | replace ":" "." | printf "feeds.%s" }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "lockstep.globalName" . }}:view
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
  name: {{ include "lockstep.globalName" . }}:edit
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
  name: {{ include "lockstep.globalName" . }}:push
rules:
  - apiGroups: [lockstep.dev]
    resources: [storefeeds, storeversions]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
  - apiGroups: [lockstep.dev]
    resources: [storeclusters, stores]
    verbs: [get, list, watch]
---
# A feed's Job can use any Secret or service account of its namespace, so its author must be able to already.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $policy }}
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
  name: {{ $policy }}
spec:
  policyName: {{ $policy }}
  validationActions: [Deny]
{{- end }}
