# Builds a version every night, and fails unless it comes to serve.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: build-recs
spec:
  schedule: "30 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 1
      template:
        spec:
          restartPolicy: Never
          serviceAccountName: build-recs
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            seccompProfile: {type: RuntimeDefault}
          volumes:
            - {name: work, emptyDir: {}}
          containers:
            - name: push
              image: registry.example/lockstep:0.2.0
              command: [sh, -ec]
              args:
                - |
                  exec lockstep push s3://datasets/exports/recs.csv --key user --value items \
                    --output "s3://datasets/recs/$(date -u +%Y%m%d%H%M%S)" --cluster main
              env:
                - {name: TMPDIR, value: /work}
              envFrom:
                - secretRef: {name: datasets-writer}
              volumeMounts:
                - {name: work, mountPath: /work}
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: build-recs
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: build-recs
rules:
  - apiGroups: [lockstep.dev]
    resources: [storeversions]
    resourceNames: [recs]
    verbs: [get, create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: build-recs
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: build-recs}
subjects:
  - {kind: ServiceAccount, name: build-recs}
