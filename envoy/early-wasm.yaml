# For Envoy before 1.38: merge this into the bootstrap. See "Older Envoys" in docs/operations.md.
bootstrap_extensions:
  - name: envoy.bootstrap.wasm
    typed_config:
      "@type": type.googleapis.com/envoy.extensions.wasm.v3.WasmService
      singleton: true
      config:
        name: early
        vm_config:
          vm_id: early
          runtime: envoy.wasm.runtime.v8
          code:
            local:
              # A module that does nothing:
              #   (module (memory (export "memory") 1) (func (export "proxy_abi_version_0_2_1"))
              #     (func (export "malloc") (param i32) (result i32) i32.const 0))
              inline_bytes: AGFzbQEAAAABCQJgAABgAX8BfwMDAgABBQMBAAEHLQMGbWVtb3J5AgAXcHJveHlfYWJpX3ZlcnNpb25fMF8yXzEAAAZtYWxsb2MAAQoJAgIACwQAQQAL
