# Python readers that each keep a copy of the store `recs`, and say once a second what they read.
apiVersion: v1
kind: ConfigMap
metadata:
  name: recs-reader
data:
  reader.py: |
    import time

    import lockstep

    local = lockstep.Client("main:7400").store("recs").embed("/cache/recs", max_bytes=9 << 30)
    local.wait_until_local(600)
    open("/cache/ready", "w").close()
    while True:
        answer, status = local.get("key-1"), local.status()
        print(f"version {answer.origin.version}, local: {status.is_local}, {status.staleness:.0f} s old", flush=True)
        time.sleep(1)
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: recs-reader
spec:
  replicas: 2
  selector:
    matchLabels: {app: recs-reader}
  template:
    metadata:
      labels: {app: recs-reader}
    spec:
      terminationGracePeriodSeconds: 1
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile: {type: RuntimeDefault}
      volumes:
        - {name: program, configMap: {name: recs-reader}}
        # Room for three versions. Its file system does not show the limit, so the program states it too.
        - {name: cache, emptyDir: {sizeLimit: 10Gi}}
      containers:
        - name: reader
          # Any image with Python and the package lockstep-store.
          image: registry.example/recs-reader:1
          command: [python3, /program/reader.py]
          volumeMounts:
            - {name: program, mountPath: /program}
            - {name: cache, mountPath: /cache}
          startupProbe:
            exec: {command: [python3, -c, "open('/cache/ready')"]}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 300
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
