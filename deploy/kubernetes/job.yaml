# One run of /data/job.toml, on a cluster that the operator removes afterwards. To resume after a
# failure, delete the DaskJob and apply it again.
#
# Exposure: the scheduler, its dashboard and the workers listen on the pods' network, with no login
# or encryption. Apply namespace.yaml first, whose policy keeps other pods out. Keep the service a
# ClusterIP, and see the dashboard through `kubectl port-forward`.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: poverty-map
  namespace: sae-dist
spec:
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          securityContext: &user {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
          volumes: &volumes
            - name: data
              persistentVolumeClaim: {claimName: data}
          containers:
            - name: worker
              image: &image registry.example/sae-dist:0.1.0 # where you pushed deploy/Dockerfile's
              command:
                [dask, worker, $(DASK_SCHEDULER_ADDRESS), --name, $(DASK_WORKER_NAME), --nthreads, "4",
                 --memory-limit, 8GiB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {memory: 8Gi}
              volumeMounts: &mounts
                - {name: data, mountPath: /data}
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          containers:
            - name: scheduler
              image: *image
              command: [dask, scheduler, --port, "8786", --dashboard-address, ":8787"]
              resources:
                requests: {cpu: "1", memory: 4Gi}
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: poverty-map
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  job:
    spec:
      restartPolicy: Never # a job that is wrong would be tried for ever
      automountServiceAccountToken: false
      securityContext: *user
      volumes: *volumes
      containers:
        - name: driver
          image: *image
          command:
            [sae-dist, run, /data/job.toml, --out, /data/results,
             --scheduler, $(DASK_SCHEDULER_ADDRESS)]
          env:
            # The scheduler's pod may start well after this one.
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 600s}
          resources:
            requests: {cpu: "1", memory: 4Gi}
          volumeMounts: *mounts
