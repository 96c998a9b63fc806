# One fit on a cluster that the dask operator starts, and removes when the fit ends.
# After a failure, delete the job and apply it again: the fit resumes from its finished blocks.
# The Secret ncca-store holds the object store's AWS_* variables.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: ncca-fit
spec:
  job:
    spec:
      # A pod that restarts never fails, so the job would keep its workers for ever.
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: &pod-security
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: fit
          image: &image ncca-scale:0.2.0
          # The operator sets DASK_SCHEDULER_ADDRESS.
          command: [ncca-scale, fit, "s3://my-bucket/x.zarr", "s3://my-bucket/y.zarr",
                    --out, "s3://my-bucket/model", --work-dir, "s3://my-bucket/work",
                    --scheduler, $(DASK_SCHEDULER_ADDRESS), --workers, "4", --cluster-timeout, "900"]
          envFrom: &store
            - secretRef: {name: ncca-store}
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 1Gi}
          securityContext: &container-security
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          securityContext: *pod-security
          containers:
            - name: worker
              image: *image
              # The operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS.
              command: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1",
                        --memory-limit, 2GiB, --no-dashboard]
              envFrom: *store
              resources:
                requests: {cpu: "1", memory: 2304Mi} # The worker's 2 GiB, and its nanny.
                limits: {memory: 2304Mi}
              securityContext: *container-security
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *pod-security
          containers:
            - name: scheduler
              image: *image
              command: [dask, scheduler, --port, "8786", --no-dashboard]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              resources:
                requests: {cpu: 500m, memory: 1Gi}
                limits: {memory: 1Gi}
              securityContext: *container-security
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: ncca-fit
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
