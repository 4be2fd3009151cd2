//! `tenure tier`.

use std::path::Path;

use tempfile::TempDir;
use tenure::tier::Summary;

use crate::harness::*;

fn generate(topology: &Path) -> Result<TempDir, String> {
    let folder = tempfile::tempdir().unwrap();
    let output = tenure()
        .arg("tier")
        .arg(topology)
        .arg("--output")
        .arg(folder.path())
        .output()
        .unwrap();
    if output.status.success() {
        Ok(folder)
    } else {
        Err(String::from_utf8(output.stderr).unwrap())
    }
}

fn generate_from(topology: impl AsRef<[u8]>) -> Result<TempDir, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, topology).unwrap();
    generate(file.path())
}

#[test]
fn the_bundled_tier_is_what_the_generator_writes() {
    let bundled = Path::new(env!("CARGO_MANIFEST_DIR")).join("envoy/tier");
    let folder = generate(&bundled.join("topology.yaml")).unwrap();
    let files: Vec<_> = folder.path().read_dir().unwrap().flatten().collect();
    assert_eq!((files.len(), bundled.read_dir().unwrap().count()), (6, 7));
    for file in files {
        assert!(
            std::fs::read(file.path()).unwrap()
                == std::fs::read(bundled.join(file.file_name())).unwrap(),
            "run the command in topology.yaml"
        );
    }
}

#[test]
fn a_wrong_topology_is_refused_with_the_cause() {
    let faults = [
        ("clusters: {a: {nodes: []}}", "1 to 64 nodes"),
        ("clusters: {a: {nodes: [x]}}", "HOST:PORT"),
        ("clusters: {a: {nodes: ['x:1', 'x:1']}}", "twice"),
        ("clusters: {../a: {nodes: ['x:1']}}", "cluster name"),
        (
            "clusters: {a: {nodes: ['x:1'], neighbours: [b]}}",
            "neighbour b",
        ),
        (
            "clusters: {a: {nodes: ['x:1'], neighbors: [b]}}",
            "neighbours",
        ),
        (
            "clusters: {a: {nodes: ['x:1']}}\nsettings: {capacty: 1}",
            "capacity",
        ),
    ];
    for (rest, cause) in faults {
        let refusal = generate_from(format!(
            "origin: http://127.0.0.1:1\nsidecars: ['s:1']\n{rest}"
        ))
        .unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
    }
}

/// A ring of clusters, all of whose nodes exchange summaries through a real sidecar.
#[test]
fn a_nodes_metadata_is_the_same_among_five_clusters_and_among_a_hundred() {
    let sidecar = Sidecar::start(json!({}));
    let [few, many] = [5, 100].map(|count: usize| {
        let name = |n: usize| format!("c{:03}", n % count);
        let cluster = |n: usize| json!({"nodes": ([1, 2, 3].map(|node| format!("{}:{node}", name(n)))), "neighbours": [name(n + 1), name(n + count - 1)]});
        let clusters = serde_json::Map::from_iter((0..count).map(|n| (name(n), cluster(n))));
        let folder = generate_from(json!({"origin": "http://127.0.0.1:1", "sidecars": ["s:1"], "probe": 2, "clusters": clusters}).to_string()).unwrap();
        let exchange = |n: usize, node| {
            let wanted = [n + 1, n + count - 1].map(|other| [1, 2, 3].map(|node| format!("{}-{node}", name(other)))).concat();
            let message = json!({"node": format!("{}-{node}", name(n)), "summary": Summary::sized_for(1000), "wanted": wanted});
            sidecar.post("/v1/summaries", message).has_status(200).body.len()
        };
        (0..count).for_each(|n| _ = [1, 2, 3].map(|node| exchange(n, node)));
        (folder.path().join("c002-1.yaml").metadata().unwrap().len(), exchange(2, 1))
    });
    assert!(few.1 > 6 * 1500);
    assert_eq!(few, many);
}
