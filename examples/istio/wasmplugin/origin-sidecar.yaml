# ../origin-sidecar.yaml, which has the comments, for Istio before 1.30.
apiVersion: extensions.istio.io/v1alpha1
kind: WasmPlugin
metadata:
  name: tenure-catalog
  namespace: shop
spec:
  selector:
    matchLabels:
      app: catalog
  match:
    - mode: SERVER
      ports: [{ number: 8080 }]
  phase: STATS
  url: oci://registry.example.com/tenure/filter:0.1.0
  failStrategy: FAIL_RELOAD
  vmConfig:
    env: [{ name: TENURE_TOKEN, valueFrom: HOST }]
  pluginConfig:
    name: catalog
    on_invalid_settings: bypass
    role: origin
    sidecar:
      cluster: outbound|7234||tenure.shop.svc.cluster.local
      token: { env: TENURE_TOKEN }
