# A package cache for two mirrors. A file that one has delivered is not downloaded from the other, and files over
# 16 MiB go to the sidecar's disk. Put your mirrors' names here and in sidecar.yaml, start the sidecar, and then:
#
#   envoy -c examples/package-mirror/envoy.yaml
#   http_proxy=http://127.0.0.1:3142 apt-get -o Acquire::http::Pipeline-Depth=0 download hello
static_resources:
  listeners:
    - address:
        socket_address: { address: 127.0.0.1, port_value: 3142 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: packages
                use_remote_address: true
                http_filters:
                  - name: tenure
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.wasm.v3.Wasm
                      config:
                        failure_policy: FAIL_OPEN
                        configuration:
                          "@type": type.googleapis.com/google.protobuf.StringValue
                          value: |
                            {
                              "name": "packages",
                              "capacity": "1GiB",
                              "gdsp": { "cost": "bytes" },
                              "sidecar": { "cluster": "tenure" },
                              "mirrors": [["http://mirror-a.example.com/debian/", "http://mirror-b.example.com/debian/"]],
                              "rules": [{ "match": { "path": "/debian/pool/*" }, "default_ttl": "30d" }]
                            }
                        vm_config:
                          runtime: envoy.wasm.runtime.v8
                          code: { local: { filename: dist/tenure.wasm } }
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                route_config:
                  virtual_hosts:
                    - name: mirror-a
                      domains: [mirror-a.example.com]
                      routes:
                        # Only the filter can set this header. It sends large bodies through the sidecar.
                        - &disk
                          match: { prefix: /, headers: [{ name: tenure-disk, present_match: true }] }
                          route: { cluster: tenure, timeout: 0s }
                        - match: { prefix: /debian/ }
                          route: { cluster: mirror-a, timeout: 0s }
                    - name: mirror-b
                      domains: [mirror-b.example.com]
                      routes:
                        - *disk
                        - match: { prefix: /debian/ }
                          route: { cluster: mirror-b, timeout: 0s }
  clusters:
    - name: mirror-a
      type: LOGICAL_DNS
      dns_lookup_family: V4_PREFERRED
      load_assignment:
        cluster_name: mirror-a
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: mirror-a.example.com, port_value: 80 } } }
    - name: mirror-b
      type: LOGICAL_DNS
      dns_lookup_family: V4_PREFERRED
      load_assignment:
        cluster_name: mirror-b
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: mirror-b.example.com, port_value: 80 } } }
    - name: tenure
      load_assignment:
        cluster_name: tenure
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 7234 } } }
