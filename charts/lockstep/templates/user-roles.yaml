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
{{- end }}
