# Embeds what is new every ten minutes, on two workers inside the pod.
# The Secret ncca-store holds the object store's AWS_* variables.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: ncca-embed
spec:
  schedule: "*/10 * * * *"
  concurrencyPolicy: Forbid # Overlap is safe, but the second pod would have nothing to do.
  jobTemplate:
    spec:
      backoffLimit: 2
      podFailurePolicy:
        rules:
          # Bad settings, a bad batch and drift would only fail again.
          - action: FailJob
            onExitCodes: {containerName: embed, operator: In, values: [2, 6, 7]}
      template:
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: embed
              image: ncca-scale:0.2.0
              command: [ncca-scale, embed, "s3://my-bucket/model",
                        --inbox, "s3://my-bucket/inbox", --outbox, "s3://my-bucket/outbox",
                        --max-drift, "2", --workers, "2", --memory-limit, 1GiB]
              envFrom:
                - secretRef: {name: ncca-store}
              resources:
                requests: {cpu: "2", memory: 3Gi}
                limits: {memory: 3Gi}
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
