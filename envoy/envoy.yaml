# Tenure on 127.0.0.1:8080, in front of an origin on 127.0.0.1:8000. From the folder above this one:
#
#   envoy -c envoy/envoy.yaml      or      func-e run -c envoy/envoy.yaml
#
# `tenure up` runs this same file, with its flags filled in.
static_resources:
  listeners:
    - name: tenure
      address: &listener
        socket_address: { address: 127.0.0.1, port_value: 8080 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: ingress
                use_remote_address: true # This is the edge: a client's X-Forwarded-Proto is not believed.
                proxy_100_continue: true # Lets 103 Early Hints through.
                upgrade_configs: [{ upgrade_type: websocket }]
                http_filters:
                  # Authentication and authorization go here: a hit never reaches the filters after Tenure.
                  - name: tenure
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.wasm.v3.Wasm
                      config:
                        name: tenure
                        failure_policy: FAIL_OPEN # If the filter fails, requests go to the origin.
                        configuration:
                          "@type": type.googleapis.com/google.protobuf.StringValue
                          # Every setting is optional: see docs/settings.md. `tenure check` tests this file.
                          value: |
                            { "capacity": "256MiB", "refresh": { "cluster": "tenure-refresh" } }
                        vm_config:
                          runtime: envoy.wasm.runtime.v8
                          code: { local: { filename: dist/tenure.wasm } }
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                route_config:
                  virtual_hosts:
                    - name: origin
                      domains: ["*"]
                      routes:
                        - match: { prefix: / }
                          route: { cluster: origin, timeout: 0s } # Long downloads end only if they stall.
                access_log:
                  - name: envoy.access_loggers.stdout
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog
                      log_format: # Envoy's default, which `tenure simulate` reads, and then Cache-Status.
                        text_format_source:
                          inline_string: >
                            [%START_TIME%] "%REQ(:METHOD)% %REQ(X-ENVOY-ORIGINAL-PATH?:PATH)% %PROTOCOL%"
                            %RESPONSE_CODE% %RESPONSE_FLAGS% %BYTES_RECEIVED% %BYTES_SENT% %DURATION%
                            %RESP(X-ENVOY-UPSTREAM-SERVICE-TIME)% "%REQ(X-FORWARDED-FOR)%" "%REQ(USER-AGENT)%"
                            "%REQ(X-REQUEST-ID)%" "%REQ(:AUTHORITY)%" "%UPSTREAM_HOST%" "%RESP(CACHE-STATUS)%"
  clusters:
    - name: origin
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      load_assignment:
        cluster_name: origin
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: 8000 }
    # Tenure's background fetches come back in through the listener, and so take the real route.
    - name: tenure-refresh
      load_assignment:
        cluster_name: tenure-refresh
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address: *listener

# Metrics are at /stats and /stats/prometheus.
admin:
  address:
    socket_address: { address: 127.0.0.1, port_value: 9901 }
# Turns the cache's name into a Prometheus label, as Istio does.
stats_config:
  stats_tags: [{ tag_name: cache, regex: '^wasmcustom\.tenure\.(cache\.(.+?)\.)' }]
