//! The ways of keeping caches consistent, each replayed on the reads of a trace and generated writes.

use std::io;

use clap::ValueEnum;
use indicatif::{HumanCount, ProgressBar};
use serde::Serialize;

use super::Mesh;
use super::host::EPOCH;
use super::services::Item;
use crate::config::{
    AdaptiveTtl, ByteSize, Consistency, Duration, KIB, Leases, Revoke, Rule, Settings, Sidecar,
};
use crate::consistency::Limits;
use crate::random::Random;
use crate::simulate::report::figures::size;
use crate::simulate::report::grid::{Cell, Grid};
use crate::simulate::trace::{Operation, Trace};
use crate::time::{Millis, SECOND};

/// Of the JSON form. Fields may be added without changing it.
const VERSION: u32 = 1;
/// The unpopular objects are this share of all, those with the fewest reads.
const UNPOPULAR: f64 = 0.8;
/// A new authority confirms no write for a while, which is no part of the comparison.
const WARM_UP: Millis = 5 * SECOND;
/// Longer idle times in a log are shortened to this, since every tenth of a second is simulated.
const MAX_GAP: Millis = 600 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Method {
    Poll,
    FixedTtl,
    AdaptiveTtl,
    Invalidate,
    Split,
}

/// Which objects the generated writes go to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Targets {
    /// Every object alike
    Any,
    /// Each in proportion to its reads
    Popular,
    /// The 80% with the fewest reads
    Unpopular,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Scenario {
    pub caches: usize,
    /// Reads a second, arriving at random. Without it the log's own times count.
    pub rate: Option<f64>,
    pub reads_per_write: f64,
    pub writes_to: Targets,
    /// The mean time since each object's last change at the start. Without it, that is the mean time
    /// between changes, as if writes had always come at this rate.
    pub initial_age_ms: Option<Millis>,
    pub fixed_ttl_ms: Millis,
    /// The floor of the adaptive TTL.
    pub min_ttl_ms: Millis,
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Costs {
    pub method: Method,
    /// Between the caches and the origin side.
    pub messages: u64,
    pub bytes: u64,
    /// All messages but the two of each file transfer: validations, heartbeats, notices and acknowledgements.
    pub control_messages: u64,
    pub file_transfers: u64,
    pub needless_validations: u64,
    pub stale_reads: u64,
    /// For how long the stale reads' versions had been replaced, in all.
    pub stale_ms: Millis,
    /// The most leases that the authority held.
    pub leases: u64,
    /// Between the origin role and the authority.
    pub origin_side_messages: u64,
}

#[derive(Serialize)]
pub struct Comparison {
    version: u32,
    scenario: Scenario,
    reads: u64,
    generated_writes: u64,
    logged_writes: u64,
    pub results: Vec<Costs>,
}

impl Method {
    pub const ALL: [Self; 5] = [
        Self::Poll,
        Self::FixedTtl,
        Self::AdaptiveTtl,
        Self::Invalidate,
        Self::Split,
    ];

    fn name(self) -> String {
        serde_json::json!(self)
            .as_str()
            .unwrap_or_default()
            .to_owned()
    }

    fn settings(self, scenario: &Scenario, trace: &Trace) -> Settings {
        let consistency = match self {
            Self::Poll => Consistency::Poll,
            Self::FixedTtl | Self::AdaptiveTtl => Consistency::Ttl,
            Self::Invalidate => Consistency::Invalidate,
            Self::Split => Consistency::Split,
        };
        let fixed = Rule {
            ttl: Some(Duration(scenario.fixed_ttl_ms)),
            ..Rule::default()
        };
        Settings {
            // Room for everything, so that only consistency causes messages.
            capacity: ByteSize(64 * KIB + trace.objects.len() as u64 * 2 * KIB),
            consistency,
            // A generated write changes one object.
            leases: Leases {
                revoke: Revoke::Url,
                ..Leases::default()
            },
            adaptive_ttl: AdaptiveTtl {
                min: Duration(scenario.min_ttl_ms),
                ..AdaptiveTtl::default()
            },
            rules: (self == Self::FixedTtl)
                .then_some(fixed)
                .into_iter()
                .collect(),
            sidecar: consistency.uses_leases().then(|| Sidecar {
                cluster: "sidecar".into(),
                token: None,
            }),
            ..Settings::default()
        }
    }
}

fn exponential(random: &mut Random, mean: f64) -> f64 {
    -mean * (1.0 - random.fraction()).ln()
}

impl Scenario {
    /// Each object's share of the writes, summed with those before it.
    fn cumulative_weights(&self, trace: &Trace) -> Vec<f64> {
        let mut reads: Vec<_> = trace.objects.iter().map(|object| object.reads).collect();
        reads.sort_unstable();
        let few = reads[(reads.len() as f64 * UNPOPULAR) as usize];
        let weights = trace.objects.iter().map(|object| match self.writes_to {
            Targets::Any => 1.0,
            Targets::Popular => object.reads as f64,
            Targets::Unpopular => f64::from(object.reads <= few),
        });
        let total: f64 = weights.clone().sum();
        weights
            .scan(0.0, |sum, weight| {
                Some(*sum + weight / total).inspect(|next| *sum = *next)
            })
            .collect()
    }

    /// The costs, and how many writes were generated.
    fn run(
        &self,
        method: Method,
        trace: &Trace,
        progress: &ProgressBar,
    ) -> io::Result<(Costs, u64)> {
        let (mut random, weights) = (Random::new(self.seed), self.cumulative_weights(trace));
        let read_gap = self
            .rate
            .map_or(trace.duration as f64 / trace.reads as f64, |rate| {
                SECOND as f64 / rate
            });
        let usual_age = read_gap * self.reads_per_write * trace.objects.len() as f64;
        let mean_age = self.initial_age_ms.map_or(usual_age, |age| age as f64);
        let item = |size| {
            let modified = EPOCH.saturating_sub(exponential(&mut random, mean_age) as Millis);
            Item {
                version: 1,
                modified,
                size,
                cache_control: None,
            }
        };
        let items = trace
            .objects
            .iter()
            .map(|object| object.size)
            .map(item)
            .collect();
        let mut mesh = Mesh::new(
            self.seed,
            &method.settings(self, trace),
            (self.caches, 1),
            items,
            0.0,
        );
        mesh.start_sidecar(Limits::default(), true);
        // The network draws from the mesh's own generator, so every method meets the same clients.
        let (mut time, mut logged, mut writes) = (WARM_UP as f64, None, 0);
        for request in trace.requests() {
            let request = request?;
            let logged_gap = request.time - logged.replace(request.time).unwrap_or(request.time);
            time += if self.rate.is_some() {
                exponential(&mut random, read_gap)
            } else {
                logged_gap.min(MAX_GAP) as f64
            };
            mesh.run_until(time as Millis);
            match request.operation {
                Operation::Read => {
                    mesh.read_at(random.below(self.caches as u64) as usize, request.object)
                }
                Operation::Write => mesh.write(request.object),
            }
            if random.chance(1.0 / self.reads_per_write) {
                let point = random.fraction();
                mesh.write(
                    weights
                        .partition_point(|&sum| sum <= point)
                        .min(weights.len() - 1),
                );
                writes += 1;
            }
            progress.inc(1);
        }
        mesh.run_until(time as Millis + SECOND);
        let counts = mesh.counts;
        let costs = Costs {
            method,
            messages: counts.messages,
            bytes: counts.bytes,
            control_messages: counts.messages - 2 * counts.file_transfers,
            file_transfers: counts.file_transfers,
            needless_validations: counts.needless_validations,
            stale_reads: counts.stale_reads,
            stale_ms: counts.stale_time,
            leases: counts.most_leases,
            origin_side_messages: counts.origin_side_messages,
        };
        Ok((costs, writes))
    }

    pub fn compare(
        self,
        methods: &[Method],
        trace: &Trace,
        progress: &ProgressBar,
    ) -> io::Result<Comparison> {
        progress.set_length(methods.len() as u64 * (trace.reads + trace.writes));
        let runs = methods
            .iter()
            .map(|&method| self.run(method, trace, progress))
            .collect::<io::Result<Vec<_>>>()?;
        Ok(Comparison {
            version: VERSION,
            scenario: self,
            reads: trace.reads,
            generated_writes: runs.first().map_or(0, |&(_, writes)| writes),
            logged_writes: trace.writes,
            results: runs.into_iter().map(|(costs, _)| costs).collect(),
        })
    }
}

type Measure = (&'static str, &'static str, fn(&Costs) -> u64);

const MEASURES: [Measure; 9] = [
    ("messages", "messages", |costs| costs.messages),
    ("bytes", "bytes", |costs| costs.bytes),
    ("control_messages", "control messages", |costs| {
        costs.control_messages
    }),
    ("file_transfers", "file transfers", |costs| {
        costs.file_transfers
    }),
    ("needless_validations", "needless validations", |costs| {
        costs.needless_validations
    }),
    ("stale_reads", "stale reads", |costs| costs.stale_reads),
    ("stale_ms", "time stale, seconds", |costs| costs.stale_ms),
    ("leases", "most leases held", |costs| costs.leases),
    (
        "origin_side_messages",
        "origin role to authority",
        |costs| costs.origin_side_messages,
    ),
];

impl Comparison {
    pub fn table(&self) -> String {
        let row = |&(key, name, measure): &Measure| {
            let show = |value: u64| match key {
                "bytes" => size(value),
                "stale_ms" => HumanCount(value / SECOND).to_string(),
                _ => HumanCount(value).to_string(),
            };
            std::iter::once(name.to_owned())
                .chain(self.results.iter().map(measure).map(show))
                .map(Cell::from)
                .collect()
        };
        let Scenario { caches, seed, .. } = self.scenario;
        let (reads, generated, logged) = (
            HumanCount(self.reads),
            HumanCount(self.generated_writes),
            HumanCount(self.logged_writes),
        );
        let grid = Grid {
            title: format!(
                "{reads} reads over {caches} caches; {logged} logged writes, and {generated} generated from seed {seed}"
            ),
            header: std::iter::once(String::new())
                .chain(self.results.iter().map(|costs| costs.method.name()))
                .collect(),
            rows: MEASURES.iter().map(row).collect(),
        };
        grid.text()
            + "\nControl messages are all but the two of each file transfer: validations, heartbeats, notices.\n"
    }

    pub fn csv(&self) -> String {
        let row = |costs: &Costs| {
            format!(
                "{},{}\n",
                costs.method.name(),
                MEASURES
                    .map(|(_, _, measure)| measure(costs).to_string())
                    .join(",")
            )
        };
        format!(
            "method,{}\n{}",
            MEASURES.map(|(key, ..)| key).join(","),
            self.results.iter().map(row).collect::<String>()
        )
    }
}
