# A cache in each `storefront` pod, for its calls to the `catalog` service, kept right by leases.
# A hit never reaches the catalog's own AuthorizationPolicy: read docs/istio.md first.
# Needs sidecar.yaml and origin-sidecar.yaml, and token-patch.yaml on the storefront's Deployment.
apiVersion: extensions.istio.io/v1alpha1
kind: TrafficExtension
metadata:
  name: tenure-storefront
  namespace: shop
spec:
  selector:
    matchLabels:
      app: storefront
  match:
    - mode: CLIENT
      ports: [{ number: 8080 }] # The catalog Service's port.
  phase: STATS
  wasm:
    url: oci://registry.example.com/tenure/filter:0.1.0
    failStrategy: FAIL_OPEN # If the image cannot be pulled or the filter fails, calls go to the service.
    vmConfig:
      env: [{ name: TENURE_TOKEN, valueFrom: HOST }]
    pluginConfig:
      name: storefront
      on_invalid_settings: bypass # After a mistake below, requests pass uncached instead of failing.
      capacity: 64MiB
      consistency: split
      sidecar:
        cluster: outbound|7234||tenure.shop.svc.cluster.local
        token: { env: TENURE_TOKEN }
      # Each token gets its own copies, so the catalog has judged it first. Other services on the port are left alone.
      rules:
        - { match: { host: catalog }, credentials: partition }
        - { match: { host: catalog.shop }, credentials: partition }
        - { match: { host: catalog.shop.svc* }, credentials: partition }
        - bypass: true
