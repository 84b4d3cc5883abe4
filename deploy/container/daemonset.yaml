# Runs snoopd on every node. Name the nodes' bridges below, and set the image to
# where you pushed the one from `make image`. A node without the bridge waits for it.
apiVersion: v1
kind: ConfigMap
metadata:
  name: snoopd
  namespace: kube-system
data:
  snoopd.toml: |
    [[bridge]]
    name = "br0"
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: snoopd
  namespace: kube-system
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: snoopd
  template:
    metadata:
      labels:
        app.kubernetes.io/name: snoopd
    spec:
      hostNetwork: true
      automountServiceAccountToken: false
      priorityClassName: system-node-critical
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      containers:
        - name: snoopd
          # A bare name would be looked up on Docker Hub.
          image: localhost/snoopd:latest
          imagePullPolicy: IfNotPresent
          args: [run, --config, /etc/snoopd/snoopd.toml]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [BPF, NET_ADMIN, NET_RAW]
            # Some runtimes' default profiles refuse bpf() without CAP_SYS_ADMIN.
            seccompProfile:
              type: Unconfined
          # No CPU limit: a throttled snoopd lets its lease lapse.
          resources:
            requests:
              cpu: 10m
              memory: 32Mi
          readinessProbe: &health
            exec:
              command: [snoopd, health]
            timeoutSeconds: 10
            periodSeconds: 15
          livenessProbe: *health
          volumeMounts:
            - {name: config, mountPath: /etc/snoopd, readOnly: true}
            - {name: run, mountPath: /run/snoopd}
      volumes:
        - name: config
          configMap:
            name: snoopd
        # It outlives the pod, so that the next one can restore a bridge after a crash.
        - name: run
          hostPath:
            path: /run/snoopd
            type: DirectoryOrCreate
