# steinray on KubeRay. Push the image and create the secret first: see docs/kubernetes.md.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: steinray
  annotations:
    # The containers run `steinray-node`, as under docker-compose, in place of the operator's `ray start`.
    ray.io/overwrite-container-cmd: "true"
spec:
  rayVersion: "2.61.0"
  enableInTreeAutoscaling: true
  headGroupSpec:
    rayStartParams: {num-cpus: "0"} # for the autoscaler, which would count the head's CPU as room for an actor
    template:
      spec:
        securityContext: &pod-security
          runAsNonRoot: true
          runAsUser: 10001
          runAsGroup: 10001
          fsGroup: 10001
          seccompProfile: {type: RuntimeDefault}
        containers:
          - name: head
            image: &image steinray:local # replace it with the name you pushed
            args: [steinray-node, head, --host, 0.0.0.0, --max-jobs, "1"]
            env:
              # The most actors that one job may ask the autoscaler for.
              - {name: STEINRAY_MAX_WORKERS, value: "32"}
              - name: STEINRAY_TOKEN
                valueFrom:
                  secretKeyRef: {name: steinray-tokens, key: STEINRAY_TOKEN}
              - &ray-auth-mode {name: RAY_AUTH_MODE, value: token}
              - &ray-token
                name: RAY_AUTH_TOKEN
                valueFrom:
                  secretKeyRef: {name: steinray-tokens, key: RAY_AUTH_TOKEN}
            ports:
              - {name: gcs-server, containerPort: 6379}
              - {name: api, containerPort: 8000}
            resources:
              requests: {cpu: "1", memory: 4Gi}
              limits: {memory: 4Gi}
            securityContext: &container-security
              allowPrivilegeEscalation: false
              capabilities: {drop: [ALL]}
            volumeMounts:
              - {name: data, mountPath: /data}
              # Only the autoscaler's container gets the pod's Kubernetes token. This one has an empty folder there.
              - {name: no-token, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
            # The operator's own probes need Ray's dashboard, which the image leaves out.
            startupProbe:
              httpGet: &healthz {path: /healthz, port: 8000}
              periodSeconds: 5
              timeoutSeconds: 5
              failureThreshold: 36
            readinessProbe: {httpGet: *healthz, periodSeconds: 5, timeoutSeconds: 5}
            livenessProbe: {httpGet: *healthz, periodSeconds: 10, timeoutSeconds: 10, failureThreshold: 6}
        volumes:
          - name: data
            persistentVolumeClaim: {claimName: steinray-data}
          - {name: no-token, emptyDir: {}}
  autoscalerOptions:
    version: v2
    idleTimeoutSeconds: 60
    env: [*ray-auth-mode, *ray-token]
    securityContext: *container-security
  workerGroupSpecs:
    - groupName: workers
      replicas: 0
      minReplicas: 0
      maxReplicas: 8
      rayStartParams: {}
      template:
        spec:
          automountServiceAccountToken: false
          securityContext: *pod-security
          containers:
            - name: worker
              image: *image
              # The operator sets RAY_ADDRESS.
              args: [steinray-node, worker, $(RAY_ADDRESS), --num-cpus, $(WORKER_CPUS)]
              env:
                - *ray-auth-mode
                - *ray-token
                - name: WORKER_CPUS
                  valueFrom:
                    resourceFieldRef: {containerName: worker, resource: requests.cpu}
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {memory: 8Gi}
              securityContext: *container-security
              # The file is there for as long as the node is in the cluster.
              startupProbe:
                exec: &joined
                  command: [test, -s, /tmp/ray/ray_current_cluster]
                periodSeconds: 5
                failureThreshold: 120
              readinessProbe: {exec: *joined}
              livenessProbe: {exec: *joined}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: steinray-data
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 20Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: steinray-api
spec:
  selector: {ray.io/cluster: steinray, ray.io/node-type: head}
  ports:
    - {name: api, port: 8000}
---
# The cluster's own pods reach one another. Everything else reaches the API alone.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: steinray
spec:
  podSelector: &cluster
    matchLabels: {ray.io/cluster: steinray}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: *cluster
    - ports:
        - {port: 8000}
