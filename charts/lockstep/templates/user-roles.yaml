{{- if .Values.rbac.aggregate }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "lockstep.globalName" . }}:view
  labels:
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [lockstep.dev]
    resources: [storeclusters, storeversions, stores]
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
    resources: [storeclusters, storeclusters/scale, storeversions]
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
    resources: [storeversions]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
  - apiGroups: [lockstep.dev]
    resources: [storeclusters, stores]
    verbs: [get, list, watch]
{{- end }}
