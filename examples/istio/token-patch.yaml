# Gives a workload's Envoy the sidecar's token, so that no manifest holds it:
#
#   kubectl --namespace shop patch deployment storefront --patch-file examples/istio/token-patch.yaml
spec:
  template:
    spec:
      containers:
        - name: istio-proxy
          image: auto
          env:
            - name: TENURE_TOKEN
              valueFrom:
                secretKeyRef: { name: tenure, key: token, optional: true } # Without it, the pod still starts.
