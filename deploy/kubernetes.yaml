# A cluster with GPU workers, for the Dask Kubernetes operator. Push the rapids image where the nodes can pull it, and
# put its name below. The claims "data" and "results" must exist, and be shared.
#   deploy/certificates.sh certificates
#   kubectl create secret generic hdfe-tls --from-file=certificates/ca.pem --from-file=certificates/scheduler.pem \
#       --from-file=certificates/scheduler.key --from-file=certificates/worker.pem --from-file=certificates/worker.key
#   kubectl apply -f deploy/kubernetes.yaml
#   kubectl port-forward service/hdfe-scheduler 8786
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: hdfe
spec:
  scheduler:
    spec:
      securityContext: &owner { runAsUser: 1000, runAsNonRoot: true, fsGroup: 1000 }
      containers:
        - name: scheduler
          image: hdfe-dask:rapids
          # It listens on the pod's own network and on its loopback, which port-forward uses. The policy below closes it.
          command: [dask, scheduler, --protocol, tls, --port, "8786", --dashboard-address, ":8787"]
          args: [--tls-ca-file, /tls/ca.pem, --tls-cert, /tls/scheduler.pem, --tls-key, /tls/scheduler.key]
          env:
            - { name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: "True" }
            # Through the first of these the operator retires workers, whose data then move to the others.
            - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
              value: '["distributed.http.scheduler.api", "distributed.http.scheduler.json", "distributed.http.scheduler.info", "distributed.http.health", "distributed.http.statics"]'
          ports:
            - { name: tcp-comm, containerPort: 8786, protocol: TCP }
            - { name: http-dashboard, containerPort: 8787, protocol: TCP }
          readinessProbe:
            tcpSocket: { port: tcp-comm }
          resources:
            requests: { cpu: "1", memory: 4Gi }
          volumeMounts:
            - &mounted { name: tls, mountPath: /tls, readOnly: true }
      volumes:
        - &secret { name: tls, secret: { secretName: hdfe-tls, defaultMode: 288 } }
    service:
      type: ClusterIP
      clusterIP: None # so that its name gives the pod's own private address
      selector:
        dask.org/cluster-name: hdfe
        dask.org/component: scheduler
      ports:
        - { name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP }
        - { name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP }
  worker:
    replicas: 4
    spec:
      securityContext: *owner
      containers:
        - name: worker
          image: hdfe-dask:rapids
          args: [gpu-workers, hdfe-scheduler, --name, $(DASK_WORKER_NAME), --memory-limit, 56GB]
          env:
            - { name: HDFE_CERTIFICATES, value: /tls }
            - name: HDFE_HOST
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
          resources:
            limits: { cpu: "8", memory: 64Gi, nvidia.com/gpu: "1" }
          volumeMounts:
            - *mounted
            - { name: data, mountPath: /data, readOnly: true }
            - { name: results, mountPath: /results }
            - { name: scratch, mountPath: /scratch }
      volumes:
        - *secret
        - { name: data, persistentVolumeClaim: { claimName: data } }
        - { name: results, persistentVolumeClaim: { claimName: results } }
        - { name: scratch, emptyDir: {} }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: hdfe
spec:
  podSelector: &members
    matchLabels:
      dask.org/cluster-name: hdfe
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: *members
    # That port asks for no password, so only the operator may reach it. Give the namespace that yours runs in.
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: dask-operator }
          podSelector:
            matchLabels: { app.kubernetes.io/name: dask-kubernetes-operator }
      ports:
        - { port: 8787, protocol: TCP }
