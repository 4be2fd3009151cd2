//! Plugins that Istio or Envoy Gateway has delivered broken, and VMs that fail.

use std::path::PathBuf;

use wasmparser::{Parser, Payload, TypeRef};

use super::ecds::{Mesh, Plugin};
use crate::harness::*;
use crate::history;
use crate::leases::{self, confirmed, leased, patient};

/// `GET /N` gives a counter that `PUT /N` raises, and is fresh for long.
fn counters() -> Origin {
    let (origin, inner) = (Origin::start(), history::application());
    origin.handle(move |request| {
        let answer =
            Connection::open(inner.addr()).send(self::request(&request.method, &request.target));
        Reply::fresh(answer.body)
    });
    origin
}

fn with(mut settings: Value, more: &Value) -> Value {
    settings
        .as_object_mut()
        .unwrap()
        .extend(more.as_object().unwrap().clone());
    settings
}

#[test]
fn refused_settings_let_requests_pass_and_say_why_and_no_write_is_forgotten() {
    let origin = counters();
    let good = json!({"name": "shop", "on_invalid_settings": "bypass"});
    let mesh = Mesh::start(&origin, [good.clone(), json!({})]);
    let faults = [
        (json!({"capasity": "1MiB"}), "did you mean `capacity`"),
        (
            json!({"purge_token": {"env": "ABSENT"}}),
            "ABSENT is not set",
        ),
        (
            json!({"on_invalid_settings": "pass"}),
            "unknown variant `pass`",
        ),
    ];
    for (version, (fault, cause)) in faults.iter().enumerate() {
        mesh.get(0, "/1").is_stored().has_body(version.to_string());
        mesh.get(0, "/1").is_hit();
        mesh.update(0, with(good.clone(), fault));
        eventually("requests pass", || !mesh.get(0, "/1").has_status(200).hit());
        mesh.get(0, "/1").is_bypass().because("invalid-settings");
        mesh.connect(0).send(request("PUT", "/1")).has_status(200);
        mesh.connect(0).send(request("PURGE", "/1")).has_status(503);
        assert!(mesh.process.log().contains(cause), "{cause}");
        mesh.update(0, good.clone());
        let is_mended = |_| mesh.get(0, "/2").cache_status("fwd").as_deref() != Some("bypass");
        eventually("it caches again", || (0..4).all(is_mended));
    }
    mesh.get(0, "/1").has_body(faults.len().to_string());
    assert!(
        origin
            .all_requests()
            .iter()
            .all(|request| request.method != "PURGE")
    );
    assert!(mesh.stat("wasmcustom.tenure.cache.shop.reason_invalid_settings") >= 9);
}

#[test]
fn an_origin_role_with_refused_settings_grants_nothing_and_confirms_only_what_it_revoked() {
    let leases::Mesh {
        application: _application,
        sidecar,
        front,
        caches: [cache],
    } = leases::mesh(history::application(), patient(), None);
    let good =
        json!({"role": "origin", "sidecar": sidecar.setting(), "on_invalid_settings": "bypass"});
    assert_eq!(leased(&cache, "/1"), "0");
    front
        .reload(with(good.clone(), &json!({"rulez": []})))
        .unwrap();
    confirmed(front.send(request("PUT", "/1")));
    // The cache's connections may still reach the earlier filter.
    eventually("no lease is granted", || {
        confirmed(front.send(request("PUT", "/2")));
        (0..8).all(|_| !cache.get("/1").has_body("1").hit())
    });

    front.reload(good.clone()).unwrap();
    assert_eq!(leased(&cache, "/1"), "1");
    let tokenless =
        json!({"sidecar": {"cluster": cluster_name(sidecar.addr()), "token": {"env": "ABSENT"}}});
    front.reload(with(good.clone(), &tokenless)).unwrap();
    front
        .send(request("PUT", "/1"))
        .has_body("2")
        .has_header("cache-invalidation", "unconfirmed");
    front.reload(good).unwrap();
    eventually("the write has been revoked", || {
        cache.get("/1").text() == "2"
    });
}

#[test]
fn a_cache_that_was_taken_away_for_a_while_doubts_what_it_had() {
    let origin = counters();
    let mesh = Mesh::start(&origin, [json!({"name": "shop"}), json!({})]);
    mesh.get(0, "/1").is_stored();
    mesh.update(0, json!({"name": "other"}));
    eventually("it is gone", || !mesh.get(0, "/1").hit());
    mesh.connect(0).send(request("PUT", "/1")).has_body("1");
    history::let_it_run();
    mesh.update(0, json!({"name": "shop"}));
    eventually("it is back", || {
        let response = mesh.get(0, "/1");
        response
            .has_body("1")
            .headers
            .get("cache-status")
            .unwrap()
            .starts_with("shop")
    });
}

#[derive(Clone, Copy, Debug)]
enum Failure {
    Panic,
    /// As when the VM runs out of memory or stack.
    Trap,
}

/// The filter, changed to fail when a request has trailers.
fn fragile_filter(folder: &Folder, failure: Failure) -> PathBuf {
    let mut module = std::fs::read(wasm_path()).unwrap();
    let (mut imported, mut exports, mut bodies) = (0, Vec::new(), Vec::new());
    for payload in Parser::new(0).parse_all(&module) {
        match payload.unwrap() {
            Payload::ImportSection(imports) => {
                let kinds = imports.into_imports().map(|import| import.unwrap().ty);
                imported = kinds
                    .filter(|kind| matches!(kind, TypeRef::Func(_)))
                    .count();
            }
            Payload::ExportSection(all) => exports.extend(
                all.into_iter()
                    .flatten()
                    .map(|export| (export.name.to_owned(), export.index)),
            ),
            Payload::CodeSectionEntry(body) => bodies.push(body.range()),
            _ => {}
        }
    }
    let index_of = |wanted| exports.iter().find(|(name, _)| name == wanted).unwrap().1;
    let [unreachable, nop, end, call, local_get] = [0x00, 0x01, 0x0b, 0x10, 0x20];
    // The crate panics if it is told to configure a stream.
    let configure = index_of("proxy_on_configure");
    let leb128 = [configure as u8 | 0x80, (configure >> 7) as u8];
    let code = match failure {
        Failure::Panic => vec![local_get, 0, local_get, 1, call, leb128[0], leb128[1]],
        Failure::Trap => vec![unreachable],
    };
    let range = bodies[index_of("proxy_on_request_trailers") as usize - imported].clone();
    let body = &mut module[range.start as usize..range.end as usize];
    body.fill(nop);
    let no_locals = 0;
    body[..=code.len()].copy_from_slice(&[vec![no_locals], code].concat());
    *body.last_mut().unwrap() = end;
    folder.write("fragile.wasm", module)
}

/// A cache that has stored `/1`, with a connection to the worker whose VM has then failed, and one to the other.
fn with_a_failed_vm(
    origin: &Origin,
    failure: Failure,
    failure_policy: &'static str,
) -> (Mesh, [Connection; 2], Folder) {
    let folder = Folder::new();
    let plugin = Plugin {
        module: fragile_filter(&folder, failure),
        failure_policy,
    };
    let mesh = Mesh::start_with(plugin, origin, [json!({"name": "shop"}), json!({})]);
    let [mut failed, mut sound] = [mesh.connect(0), mesh.connect(0)];
    failed.send(get("/1")).is_stored();
    sound.send(get("/1")).is_hit();
    let with_trailers = request("PUT", "/2").header("transfer-encoding", "chunked");
    failed.send(Request {
        body: b"1\r\nx\r\n0\r\na: b\r\n\r\n".into(),
        ..with_trailers
    });
    if failed.is_closed() {
        failed = mesh.connect(0);
    }
    (mesh, [failed, sound], folder)
}

#[test]
fn while_writes_can_pass_a_failed_worker_no_other_serves_from_the_cache() {
    for failure in [Failure::Panic, Failure::Trap] {
        let origin = counters();
        let (mesh, [mut failed, mut sound], _folder) =
            with_a_failed_vm(&origin, failure, "FAIL_OPEN");
        assert_eq!(
            mesh.process.log().contains("panicked at"),
            matches!(failure, Failure::Panic)
        );
        failed
            .send(request("PUT", "/1"))
            .has_body("1")
            .lacks_header("cache-status");
        eventually("the other has noticed", || !sound.send(get("/1")).hit());
        sound.send(get("/1")).because("failed-worker").has_body("1");
        failed.send(request("PUT", "/1")).has_body("2");
        sound.send(get("/1")).has_body("2");
        mesh.wait_for_line(
            "/stats/prometheus",
            r#"tenure_failed_workers{cache="shop"} 1"#,
        );

        mesh.update(0, json!({"name": "shop", "policy": "lru"}));
        for connection in [&mut failed, &mut sound] {
            eventually("it caches again", || {
                connection.send(get("/1")).has_body("2").hit()
            });
        }
        mesh.wait_for_line(
            "/stats/prometheus",
            r#"tenure_failed_workers{cache="shop"} 0"#,
        );
    }
}

#[test]
fn a_vm_that_envoy_has_reloaded_counts_as_failed_no_longer() {
    let origin = counters();
    let (_mesh, [mut failed, mut sound], _folder) =
        with_a_failed_vm(&origin, Failure::Panic, "FAIL_RELOAD");
    eventually("the other has noticed", || !sound.send(get("/1")).hit());
    eventually("it is reloaded", || failed.send(get("/3")).status == 200);
    for connection in [&mut failed, &mut sound] {
        eventually("it caches again", || connection.send(get("/1")).hit());
    }
}
