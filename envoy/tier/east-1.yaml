# The node east-1, written by `tenure tier`. Change the topology, not this file.
admin:
  address:
    socket_address:
      address: 127.0.0.1
      port_value: 9901
static_resources:
  clusters:
  - dns_lookup_family: V4_PREFERRED
    load_assignment:
      cluster_name: origin
      endpoints:
      - lb_endpoints:
        - endpoint:
            address:
              socket_address:
                address: 127.0.0.1
                port_value: 8000
    name: origin
    type: STATIC
  - load_assignment:
      cluster_name: tenure-refresh
      endpoints:
      - lb_endpoints:
        - endpoint:
            address:
              socket_address:
                address: 127.0.0.1
                port_value: 8080
    name: tenure-refresh
  - common_lb_config:
      update_merge_window: 0s
    connect_timeout: 1s
    dns_lookup_family: V4_PREFERRED
    health_checks:
    - healthy_threshold: 1
      http_health_check:
        path: /healthz
      interval: 1s
      no_traffic_interval: 1s
      timeout: 3s
      unhealthy_interval: 0.25s
      unhealthy_threshold: 2
    load_assignment:
      cluster_name: tenure
      endpoints:
      - lb_endpoints:
        - endpoint:
            address:
              socket_address:
                address: 127.0.0.1
                port_value: 7234
          metadata:
            filter_metadata:
              envoy.lb:
                hash_key: 127.0.0.1:7234
    name: tenure
    type: STRICT_DNS
  - circuit_breakers:
      thresholds:
      - max_requests: 80
    dns_lookup_family: V4_PREFERRED
    load_assignment:
      cluster_name: origin-limited
      endpoints:
      - lb_endpoints:
        - endpoint:
            address:
              socket_address:
                address: 127.0.0.1
                port_value: 8000
    name: origin-limited
    type: STATIC
  - circuit_breakers:
      thresholds:
      - max_connections: 1000000
        max_pending_requests: 1000000
        max_requests: 1000000
        max_retries: 1000000
    close_connections_on_host_health_failure: true
    common_lb_config:
      healthy_panic_threshold:
        value: 0
      update_merge_window: 0s
    connect_timeout: 1s
    dns_lookup_family: V4_PREFERRED
    health_checks:
    - healthy_threshold: 1
      http_health_check:
        path: /.well-known/tenure/health
      interval: 1s
      no_traffic_interval: 1s
      timeout: 3s
      unhealthy_interval: 0.25s
      unhealthy_threshold: 2
    lb_policy: RING_HASH
    load_assignment:
      cluster_name: ring-east
      endpoints:
      - lb_endpoints:
        - endpoint:
            address:
              socket_address:
                address: 127.0.0.1
                port_value: 8080
          metadata:
            filter_metadata:
              envoy.lb:
                hash_key: 127.0.0.1:8080
        - endpoint:
            address:
              socket_address:
                address: 127.0.0.1
                port_value: 8081
          metadata:
            filter_metadata:
              envoy.lb:
                hash_key: 127.0.0.1:8081
        - endpoint:
            address:
              socket_address:
                address: 127.0.0.1
                port_value: 8082
          metadata:
            filter_metadata:
              envoy.lb:
                hash_key: 127.0.0.1:8082
      policy:
        overprovisioning_factor: 600
    name: ring-east
    ring_hash_lb_config:
      minimum_ring_size: 3072
    type: STRICT_DNS
  - circuit_breakers:
      thresholds:
      - max_connections: 1000000
        max_pending_requests: 1000000
        max_requests: 1000000
        max_retries: 1000000
    close_connections_on_host_health_failure: true
    common_lb_config:
      healthy_panic_threshold:
        value: 0
      update_merge_window: 0s
    connect_timeout: 1s
    dns_lookup_family: V4_PREFERRED
    health_checks:
    - healthy_threshold: 1
      http_health_check:
        path: /.well-known/tenure/health
      interval: 1s
      no_traffic_interval: 1s
      timeout: 3s
      unhealthy_interval: 0.25s
      unhealthy_threshold: 2
    lb_policy: RING_HASH
    load_assignment:
      cluster_name: ring-west
      endpoints:
      - lb_endpoints:
        - endpoint:
            address:
              socket_address:
                address: 127.0.0.1
                port_value: 8083
          metadata:
            filter_metadata:
              envoy.lb:
                hash_key: 127.0.0.1:8083
        - endpoint:
            address:
              socket_address:
                address: 127.0.0.1
                port_value: 8084
          metadata:
            filter_metadata:
              envoy.lb:
                hash_key: 127.0.0.1:8084
        - endpoint:
            address:
              socket_address:
                address: 127.0.0.1
                port_value: 8085
          metadata:
            filter_metadata:
              envoy.lb:
                hash_key: 127.0.0.1:8085
      policy:
        overprovisioning_factor: 600
    name: ring-west
    ring_hash_lb_config:
      minimum_ring_size: 3072
    type: STRICT_DNS
  - circuit_breakers:
      thresholds:
      - max_connections: 1000000
        max_pending_requests: 1000000
        max_requests: 1000000
        max_retries: 1000000
    cluster_type:
      name: envoy.clusters.aggregate
      typed_config:
        '@type': type.googleapis.com/envoy.extensions.clusters.aggregate.v3.ClusterConfig
        clusters:
        - ring-east
        - ring-west
    lb_policy: CLUSTER_PROVIDED
    name: tier-east
  - circuit_breakers:
      thresholds:
      - max_connections: 1000000
        max_pending_requests: 1000000
        max_requests: 1000000
        max_retries: 1000000
    cluster_type:
      name: envoy.clusters.aggregate
      typed_config:
        '@type': type.googleapis.com/envoy.extensions.clusters.aggregate.v3.ClusterConfig
        clusters:
        - ring-west
        - ring-east
    lb_policy: CLUSTER_PROVIDED
    name: tier-west
  listeners:
  - address:
      socket_address:
        address: 127.0.0.1
        port_value: 8080
    filter_chains:
    - filters:
      - name: envoy.filters.network.http_connection_manager
        typed_config:
          '@type': type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
          access_log:
          - filter:
              not_health_check_filter: {}
            name: envoy.access_loggers.stdout
            typed_config:
              '@type': type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog
              log_format:
                text_format_source:
                  inline_string: |
                    [%START_TIME%] "%REQ(:METHOD)% %REQ(X-ENVOY-ORIGINAL-PATH?:PATH)% %PROTOCOL%" %RESPONSE_CODE% %RESPONSE_FLAGS% %BYTES_RECEIVED% %BYTES_SENT% %DURATION% %RESP(X-ENVOY-UPSTREAM-SERVICE-TIME)% "%REQ(X-FORWARDED-FOR)%" "%REQ(USER-AGENT)%" "%REQ(X-REQUEST-ID)%" "%REQ(:AUTHORITY)%" "%UPSTREAM_HOST%" "%RESP(CACHE-STATUS)%"
          http_filters:
          - name: envoy.filters.http.health_check
            typed_config:
              '@type': type.googleapis.com/envoy.extensions.filters.http.health_check.v3.HealthCheck
              headers:
              - name: :path
                string_match:
                  exact: /.well-known/tenure/health
              pass_through_mode: false
          - name: one-port
            typed_config:
              '@type': type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua
              default_source_code:
                inline_string: |
                  local ports = { ['8081'] = ':8080', ['8082'] = ':8080', ['8083'] = ':8080', ['8084'] = ':8080', ['8085'] = ':8080', }
                  function envoy_on_request(request)
                    local host = request:headers():get(':authority')
                    request:headers():replace(':authority', (host:gsub(':(%d+)$', ports)))
                  end
          - name: tenure
            typed_config:
              '@type': type.googleapis.com/envoy.extensions.filters.http.wasm.v3.Wasm
              config:
                configuration:
                  '@type': type.googleapis.com/google.protobuf.StringValue
                  value: |-
                    {
                      "capacity": "64MiB",
                      "name": "east-1",
                      "refresh": {
                        "cluster": "tenure-refresh"
                      },
                      "shortcuts": "assume",
                      "sidecar": {
                        "cluster": "tenure",
                        "token": {
                          "env": "TENURE_TOKEN"
                        }
                      },
                      "tier": {
                        "cluster": "east",
                        "farther": [],
                        "neighbours": {
                          "west": [
                            "west-1",
                            "west-2",
                            "west-3"
                          ]
                        },
                        "topics": [
                          {
                            "cluster": "west",
                            "match": {
                              "path": "/video/*"
                            }
                          }
                        ]
                      }
                    }
                failure_policy: FAIL_OPEN
                name: tenure
                vm_config:
                  code:
                    local:
                      filename: dist/tenure.wasm
                  environment_variables:
                    host_env_keys:
                    - TENURE_TOKEN
                  runtime: envoy.wasm.runtime.v8
          - name: envoy.filters.http.router
            typed_config:
              '@type': type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
          proxy_100_continue: true
          route_config:
            virtual_hosts:
            - domains:
              - '*'
              name: origin
              routes:
              - match:
                  headers:
                  - name: tenure-to
                    string_match:
                      exact: east
                  prefix: /
                request_headers_to_remove:
                - tenure-to
                route:
                  cluster: tier-east
                  hash_policy:
                  - header:
                      header_name: tenure-hash
                  retry_policy:
                    host_selection_retry_max_attempts: 96
                    num_retries: 6
                    retriable_headers:
                    - name: x-envoy-overloaded
                      present_match: true
                    retry_back_off:
                      base_interval: 0.001s
                      max_interval: 0.010s
                    retry_host_predicate:
                    - name: previous_hosts
                      typed_config:
                        '@type': type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
                    retry_on: connect-failure,reset,refused-stream,retriable-headers
                    retry_priority:
                      name: previous_priorities
                      typed_config:
                        '@type': type.googleapis.com/envoy.extensions.retry.priority.previous_priorities.v3.PreviousPrioritiesConfig
                        update_frequency: 3
                  timeout: 0s
              - match:
                  headers:
                  - name: tenure-to
                    string_match:
                      exact: west
                  prefix: /
                request_headers_to_remove:
                - tenure-to
                route:
                  cluster: tier-west
                  hash_policy:
                  - header:
                      header_name: tenure-hash
                  retry_policy:
                    host_selection_retry_max_attempts: 96
                    num_retries: 6
                    retriable_headers:
                    - name: x-envoy-overloaded
                      present_match: true
                    retry_back_off:
                      base_interval: 0.001s
                      max_interval: 0.010s
                    retry_host_predicate:
                    - name: previous_hosts
                      typed_config:
                        '@type': type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
                    retry_on: connect-failure,reset,refused-stream,retriable-headers
                    retry_priority:
                      name: previous_priorities
                      typed_config:
                        '@type': type.googleapis.com/envoy.extensions.retry.priority.previous_priorities.v3.PreviousPrioritiesConfig
                        update_frequency: 3
                  timeout: 0s
              - match:
                  headers:
                  - name: tenure-to
                    string_match:
                      exact: :origin
                  prefix: /
                request_headers_to_remove:
                - tenure-to
                - tenure-hash
                - tenure-hop
                route:
                  cluster: origin-limited
                  timeout: 0s
              - match:
                  prefix: /
                route:
                  cluster: origin
                  timeout: 0s
          stat_prefix: ingress
          upgrade_configs:
          - upgrade_type: websocket
          use_remote_address: true
    name: tenure
stats_config:
  stats_tags:
  - regex: ^wasmcustom\.tenure\.(cache\.(.+?)\.)
    tag_name: cache
