# `tenure serve`: one for the whole fleet. Make its token first:
#
#   kubectl --namespace shop create secret generic tenure --from-literal token="$(openssl rand -hex 32)"
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tenure
  namespace: shop
spec:
  # More than one needs Redis: see docs/tier.md. Requests are still answered while it is away.
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app: tenure }
  template:
    metadata:
      labels: { app: tenure }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "7234"
    spec:
      automountServiceAccountToken: false
      containers:
        - name: tenure
          image: registry.example.com/tenure/sidecar:0.1.0 # From examples/container/Dockerfile.
          ports: [{ name: http, containerPort: 7234 }]
          env:
            - name: TENURE_TOKEN
              valueFrom:
                secretKeyRef: { name: tenure, key: token }
          readinessProbe:
            httpGet: { path: /readyz, port: 7234 }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: 7234 }
          resources:
            requests: { cpu: 100m, memory: 128Mi }
            limits: { memory: 1Gi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
---
apiVersion: v1
kind: Service
metadata:
  name: tenure
  namespace: shop
spec:
  selector: { app: tenure }
  # Istio calls this port's cluster outbound|7234||tenure.shop.svc.cluster.local.
  ports: [{ name: http, appProtocol: http, port: 7234 }]
