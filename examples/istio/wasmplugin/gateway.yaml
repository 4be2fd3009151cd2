# ../gateway.yaml, which has the comments, for Istio before 1.30.
apiVersion: extensions.istio.io/v1alpha1
kind: WasmPlugin
metadata:
  name: tenure
  namespace: istio-system
spec:
  selector:
    matchLabels:
      istio: ingressgateway
  phase: STATS
  url: oci://registry.example.com/tenure/filter:0.1.0
  failStrategy: FAIL_OPEN
  pluginConfig:
    name: gateway
    on_invalid_settings: bypass
    capacity: 256MiB
