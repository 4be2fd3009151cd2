# A cache on the ingress gateway, with no other part. Needs Istio 1.30; wasmplugin/ has the same for earlier ones.
apiVersion: extensions.istio.io/v1alpha1
kind: TrafficExtension
metadata:
  name: tenure
  namespace: istio-system
spec:
  # For a Kubernetes Gateway, use in its place:
  # targetRefs: [{ group: gateway.networking.k8s.io, kind: Gateway, name: NAME }]
  selector:
    matchLabels:
      istio: ingressgateway
  phase: STATS # After RequestAuthentication and AuthorizationPolicy, so a hit has passed both.
  wasm:
    url: oci://registry.example.com/tenure/filter:0.1.0
    failStrategy: FAIL_OPEN # If the image cannot be pulled or the filter fails, requests go to the origin.
    pluginConfig:
      name: gateway
      on_invalid_settings: bypass # After a mistake below, requests pass uncached instead of failing.
      capacity: 256MiB
