//! The shipped policies against their exact forms, and against libCacheSim's figures.

use indicatif::ProgressBar;
use tenure::config::{ByteSize, Cost, MIB, PolicyName, Settings};
use tenure::random::Random;
use tenure::simulate::replay::{Overhead, Ratios, replay, through_store};
use tenure::simulate::trace::Trace;

use crate::exact::Exact;

const POLICIES: [PolicyName; 5] = [
    PolicyName::Lru,
    PolicyName::Lfu,
    PolicyName::Mru,
    PolicyName::Slru,
    PolicyName::Gdsp,
];

fn exact(trace: &Trace, policy: PolicyName, capacity: u64) -> Ratios {
    let mut cache = Exact::new(policy, capacity);
    replay(trace, &ProgressBar::hidden(), |id, _| {
        cache.request(id, trace.objects[id].size)
    })
    .unwrap()
}

fn shipped(trace: &Trace, policy: PolicyName, cost: Cost, capacity: u64) -> Ratios {
    let mut settings = Settings {
        policy,
        capacity: ByteSize(capacity),
        max_object_size: ByteSize(128 * MIB),
        ..Settings::default()
    };
    settings.gdsp.cost = cost;
    through_store(trace, &settings, Overhead::SetAside, &ProgressBar::hidden()).unwrap()
}

/// Each policy's object hit ratio, once it has been held to its exact form.
fn compare_with_exact(trace: &Trace, capacity: u64) -> [f64; 5] {
    POLICIES.map(|policy| {
        let ours = shipped(trace, policy, Cost::Hits, capacity).object_hit_ratio;
        let exact = exact(trace, policy, capacity).object_hit_ratio;
        println!("{capacity} bytes, {policy:?}: {ours:.4}, exact {exact:.4}");
        assert!(
            (ours - exact).abs() < 0.015,
            "{policy:?} in {capacity} bytes: {ours}, exact {exact}"
        );
        ours
    })
}

/// A [`Trace`] puts the requests of one second in an order of its own, which moves the fourth decimal.
fn exact_lru_in_file_order(name: &str, capacity: u64) -> (f64, f64) {
    let file =
        std::fs::File::open(crate::folder().unwrap().join(format!("{name}.csv.gz"))).unwrap();
    let text = std::io::read_to_string(flate2::read::GzDecoder::new(file)).unwrap();
    let (mut cache, mut all, mut hits) = (
        Exact::new(PolicyName::Lru, capacity),
        (0.0, 0.0),
        (0.0, 0.0),
    );
    for line in text.lines().skip(1) {
        let row: Vec<u64> = line
            .split(',')
            .map(|number| number.parse().unwrap())
            .collect();
        all = (all.0 + 1.0, all.1 + row[2] as f64);
        if cache.request(row[1] as usize, row[2]) {
            hits = (hits.0 + 1.0, hits.1 + row[2] as f64);
        }
    }
    (hits.0 / all.0, hits.1 / all.1)
}

fn check_against_reference(name: &str) {
    let Some(trace) = crate::load(name) else {
        return;
    };
    let table = std::fs::read_to_string(crate::folder().unwrap().join("reference.csv")).unwrap();
    let rows = |policy: &'static str| {
        let rows = table
            .lines()
            .map(|line| line.split(',').collect::<Vec<_>>());
        let rows = rows.filter(move |row| row[0] == name && row[3] == policy);
        rows.map(|row| {
            (
                row[1].parse::<u64>().unwrap(),
                row[4].parse::<f64>().unwrap(),
                row[5].parse::<f64>().unwrap(),
            )
        })
    };
    assert_eq!(rows("LRU").count(), 2);
    for ((capacity, lru_objects, lru_bytes), (_, gdsf_objects, _)) in rows("LRU").zip(rows("GDSF"))
    {
        let (objects, bytes) = exact_lru_in_file_order(name, capacity);
        assert!((objects - lru_objects).abs() < 0.00005 && (bytes - lru_bytes).abs() < 0.00005);
        let [.., gdsp] = compare_with_exact(&trace, capacity);
        assert!(
            gdsp > gdsf_objects - 0.01,
            "{gdsp} against GDSF's {gdsf_objects}"
        );
        assert!(
            shipped(&trace, PolicyName::Gdsp, Cost::Bytes, capacity).byte_hit_ratio > lru_bytes
        );
    }
}

#[test]
fn nasa() {
    check_against_reference("nasa-1995");
}

#[test]
fn epa() {
    check_against_reference("epa-1995");
}

#[test]
fn boston_university() {
    check_against_reference("bu-proxy-1995");
}

/// Skewed requests for 3,000 objects, whose popularity moves to 3,000 others in each phase.
fn generated(phases: u64, fetch_time: impl Fn(u64) -> u64) -> Trace {
    let mut random = Random::new(1);
    let line = |n: u64| {
        let id = 3000f64.powf(random.fraction()) as u64 + 3000 * (n * phases / 60_000);
        format!(
            "{n},{id},{},{}\n",
            500 + tenure::random::mix(id) % 20_000,
            fetch_time(id)
        )
    };
    let log = "time,id,size,fetch_ms\n".to_owned() + &(0..60_000).map(line).collect::<String>();
    Trace::from_reader("generated", log.as_bytes()).unwrap()
}

#[test]
fn on_a_generated_trace_too_each_policy_is_near_its_exact_form() {
    let [lru, _, mru, slru, gdsp] = compare_with_exact(&generated(1, |_| 1), MIB);
    assert!(mru < lru && lru < slru && slru < gdsp);
}

#[test]
fn gdsp_follows_a_change_of_popularity_where_lfu_does_not() {
    let trace = generated(6, |_| 1);
    let [lfu, lru, gdsp] = [PolicyName::Lfu, PolicyName::Lru, PolicyName::Gdsp]
        .map(|policy| shipped(&trace, policy, Cost::Hits, MIB).object_hit_ratio);
    assert!(lfu < lru && lru < gdsp, "{lfu} {lru} {gdsp}");
}

#[test]
fn each_cost_saves_the_most_of_what_it_names() {
    let trace = generated(1, |id| if id % 5 == 0 { 500 } else { 5 });
    let [hits, bytes, time] = [Cost::Hits, Cost::Bytes, Cost::Time]
        .map(|cost| shipped(&trace, PolicyName::Gdsp, cost, MIB));
    assert!(hits.object_hit_ratio > bytes.object_hit_ratio.max(time.object_hit_ratio));
    assert!(bytes.byte_hit_ratio > hits.byte_hit_ratio.max(time.byte_hit_ratio));
    assert!(
        time.time_saved_ratio > hits.time_saved_ratio
            && time.time_saved_ratio > bytes.time_saved_ratio
    );
}
