# ../client-sidecar.yaml, which has the comments, for Istio before 1.30.
apiVersion: extensions.istio.io/v1alpha1
kind: WasmPlugin
metadata:
  name: tenure-storefront
  namespace: shop
spec:
  selector:
    matchLabels:
      app: storefront
  match:
    - mode: CLIENT
      ports: [{ number: 8080 }]
  phase: STATS
  url: oci://registry.example.com/tenure/filter:0.1.0
  failStrategy: FAIL_OPEN
  vmConfig:
    env: [{ name: TENURE_TOKEN, valueFrom: HOST }]
  pluginConfig:
    name: storefront
    on_invalid_settings: bypass
    capacity: 64MiB
    consistency: split
    sidecar:
      cluster: outbound|7234||tenure.shop.svc.cluster.local
      token: { env: TENURE_TOKEN }
    rules:
      - { match: { host: catalog }, credentials: partition }
      - { match: { host: catalog.shop }, credentials: partition }
      - { match: { host: catalog.shop.svc* }, credentials: partition }
      - bypass: true
