//! Replacing the `.wasm` in a running Envoy. `make test-upgrade` starts from an earlier commit's.

use std::path::{Path, PathBuf};

use crate::harness::*;
use crate::purging::purge;

const CAPACITY: u64 = 2 << 20;

/// `$EARLIER_WASM`, or else this build with one more section, which Envoy takes for another module.
fn earlier_wasm(folder: &Path) -> PathBuf {
    std::env::var_os("EARLIER_WASM").map_or_else(
        || {
            let (path, code) = (folder.join("earlier.wasm"), std::fs::read(wasm_path()));
            std::fs::write(&path, [&code.unwrap()[..], b"\0\x02\x01x"].concat()).unwrap();
            path
        },
        PathBuf::from,
    )
}

/// Small bodies, and large ones that several objects share.
fn body(object: u64) -> Vec<u8> {
    match object % 10 {
        0 => noise(object % 50, 40_000),
        _ => noise(object, 2000),
    }
}

#[test]
fn a_new_module_shares_the_store_with_the_one_that_it_replaces() {
    let (origin, folder) = (Origin::start(), tempfile::tempdir().unwrap());
    origin.handle(|request| {
        let object = request.path()[1..].parse().unwrap();
        Reply::fresh(body(object))
            .header("vary", "accept-language")
            .header("surrogate-key", format!("t{object}"))
    });
    let setup = Setup::new(origin.addr())
        .settings(json!({"capacity": CAPACITY, "purge_token": "open-sesame"}))
        .own_envoy();
    let earlier = earlier_wasm(folder.path());
    let cache = setup
        .clone()
        .edit_manager(move |manager| {
            manager["http_filters"][0]["typed_config"]["config"]["vm_config"]["code"] =
                json!({"local": {"filename": earlier}});
        })
        .start();
    let read = |object: u64| {
        let response = cache.get(&format!("/{object}"));
        response.has_body(body(object));
        response
    };
    (0..200).for_each(|object| _ = read(object).is_stored());
    let by_tag = purge("/").header("purge-tag", "t0");
    cache.send(by_tag).has_status(200);

    // Each of these stays with the old module for one more request.
    let [mut reader, mut purger] = cache.connect_to_each_worker();
    cache.reconfigure(setup).unwrap();
    read(200).is_stored();
    reader.send(get("/200")).is_hit().has_body(body(200));
    read(1).is_hit();
    purger.send(purge("/1")).has_status(200);

    (0..2).for_each(|object| _ = read(object).is_miss());
    (2..200).for_each(|object| _ = read(object).is_hit());
    (201..1500).for_each(|object| _ = read(object));
    eventually("it has evicted to fit the capacity", || {
        cache.stat("evictions") > 0 && cache.stat("stored_bytes") <= CAPACITY
    });
}
