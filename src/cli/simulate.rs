//! `tenure simulate`.

use std::fs;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, bail, ensure};
use clap::ValueEnum;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;

use crate::config::{ByteSize, Duration, Settings};
use crate::simulate::mesh::comparison::{Method, Scenario, Targets};
use crate::simulate::replay::Overhead;
use crate::simulate::report::{Form, Report, unreadable_warning};
use crate::simulate::trace::{STANDARD_INPUT, Trace};
use crate::simulate::{Candidate, Goal, Sweep, default_capacities};

/// Find out from access logs how much memory a cache needs, and which policy
///
/// Replays the logs through the filter's own store. It reads Envoy's and Istio's default and JSON
/// access logs, Common and Combined, Squid's, and CSV with the columns time,id,size; plain or gzip.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tenure simulate access.log access.log.*.gz --output report.html
  kubectl logs deploy/gateway | tenure simulate --capacity 64MiB,1GiB --goal bytes
  tenure simulate access.log --consistency --reads-per-write 50")]
pub struct Args {
    /// Logs to merge by time; `-` or none reads standard input
    #[arg(value_name = "LOG")]
    logs: Vec<PathBuf>,

    /// Capacities to try: sizes (64MiB), or shares of all the objects' bytes (10%) [default: up to
    /// nine powers of two, ending in one that holds everything]
    #[arg(short, long, value_name = "SIZE", value_delimiter = ',')]
    capacity: Vec<Capacity>,

    /// Policies to try [default: all]
    #[arg(short, long, value_delimiter = ',', ignore_case = true)]
    policy: Vec<Candidate>,

    /// What the recommendation should save: requests to the origin, its bytes, or its time
    #[arg(long, default_value = "hits")]
    goal: Goal,

    /// As the filter's setting: larger bodies are not stored
    #[arg(long, value_name = "SIZE", default_value_t = Settings::default().max_object_size)]
    max_object_size: ByteSize,

    /// As the filter's setting: the share of `slru` that is for objects that have been hit
    #[arg(long, value_name = "SHARE", default_value_t = Settings::default().slru.protected_share)]
    protected_share: f64,

    /// Charge for bodies alone, not headers and index, as research simulators do
    #[arg(long)]
    no_overhead: bool,

    /// The form of standard output, and of an output file whose name does not tell
    #[arg(short, long, default_value = "table")]
    format: Form,

    /// Also write the report to FILE, in the form that its extension names; may be repeated
    #[arg(short, long, value_name = "FILE")]
    output: Vec<PathBuf>,

    #[command(flatten)]
    mesh: MeshArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Comparing consistency")]
struct MeshArgs {
    /// Compare polling, TTLs and leases instead of policies, with generated writes
    #[arg(long, conflicts_with_all = ["capacity", "policy", "goal", "no_overhead"])]
    consistency: bool,
    /// How many caches the reads are spread over
    #[arg(long, value_name = "N", default_value_t = 3, requires = "consistency", value_parser = clap::value_parser!(u8).range(1..=100))]
    caches: u8,
    /// Reads a second [default: the log's own times]
    #[arg(long, value_name = "N", requires = "consistency", value_parser = |text: &str| number(text, 0.01))]
    rate: Option<f64>,
    /// Generate one write for this many reads
    #[arg(long, value_name = "N", default_value = "100", requires = "consistency", value_parser = |text: &str| number(text, 1.0))]
    reads_per_write: f64,
    /// The objects that are written
    #[arg(long, default_value = "any", requires = "consistency")]
    writes_to: Targets,
    /// The objects' mean age at the start [default: the mean time between writes to one]
    #[arg(long, value_name = "DURATION", requires = "consistency")]
    initial_age: Option<Duration>,
    /// The lifetime under a fixed TTL
    #[arg(
        long,
        value_name = "DURATION",
        default_value = "1m",
        requires = "consistency"
    )]
    fixed_ttl: Duration,
    /// As the filter's `adaptive_ttl.min`
    #[arg(long, value_name = "DURATION", default_value_t = Settings::default().adaptive_ttl.min, requires = "consistency")]
    min_ttl: Duration,
    /// Decides the writes, the ages and which cache gets each read
    #[arg(long, default_value_t = 1, requires = "consistency")]
    seed: u64,
}

fn number(text: &str, least: f64) -> Result<f64, String> {
    let number = text
        .parse()
        .ok()
        .filter(|number: &f64| number.is_finite() && *number >= least);
    number.ok_or_else(|| format!("expected a number of at least {least}"))
}

impl MeshArgs {
    fn scenario(&self) -> Scenario {
        Scenario {
            caches: self.caches.into(),
            rate: self.rate,
            reads_per_write: self.reads_per_write,
            writes_to: self.writes_to,
            initial_age_ms: self.initial_age.map(|age| age.0),
            fixed_ttl_ms: self.fixed_ttl.0,
            min_ttl_ms: self.min_ttl.0,
            seed: self.seed,
        }
    }
}

#[derive(Clone, Copy)]
enum Capacity {
    Bytes(u64),
    Percent(f64),
}

impl FromStr for Capacity {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Some(percent) = text.trim().strip_suffix('%') else {
            let ByteSize(bytes) = text.parse()?;
            check_capacity(bytes).map_err(|error| error.to_string())?;
            return Ok(Self::Bytes(bytes));
        };
        let percent = percent
            .trim()
            .parse()
            .ok()
            .filter(|percent: &f64| percent.is_normal() && *percent > 0.0);
        percent
            .map(Self::Percent)
            .ok_or_else(|| "expected a share above zero, such as 10%".to_owned())
    }
}

impl Capacity {
    fn bytes(self, trace: &Trace) -> anyhow::Result<u64> {
        match self {
            Self::Bytes(bytes) => Ok(bytes),
            Self::Percent(percent) => {
                let bytes = (trace.unique_bytes() as f64 * percent / 100.0) as u64;
                check_capacity(bytes)
                    .with_context(|| format!("{percent}% of the objects is {bytes} bytes"))?;
                Ok(bytes)
            }
        }
    }
}

/// The filter's own limits apply, so that whatever is recommended can be configured.
fn check_capacity(bytes: u64) -> anyhow::Result<()> {
    settings(&json!({"capacity": bytes})).map(drop)
}

fn settings(json: &serde_json::Value) -> anyhow::Result<Settings> {
    Ok(Settings::parse(json.to_string().as_bytes())?)
}

pub fn run(mut args: Args) -> anyhow::Result<()> {
    if args.logs.is_empty() {
        ensure!(
            !io::stdin().is_terminal(),
            "name a log to read, or pipe one in; see tenure simulate --help"
        );
        args.logs.push(STANDARD_INPUT.into());
    }
    args.output
        .iter()
        .try_for_each(|output| check_output(output, &args.logs))?;
    let settings = settings(&json!({
        "max_object_size": args.max_object_size.0,
        "slru": {"protected_share": args.protected_share},
    }))?;

    let trace = Trace::load(&args.logs, &progress("Reading {bytes:>11}")?)?;
    for warning in trace.logs.iter().filter_map(unreadable_warning) {
        eprintln!("tenure: {warning}");
    }
    if args.mesh.consistency {
        let comparison = args.mesh.scenario().compare(
            &Method::ALL,
            &trace,
            &progress("Replaying {percent:>3}%")?,
        )?;
        return args.write(|form| match form {
            Form::Table => Ok(comparison.table()),
            Form::Csv => Ok(comparison.csv()),
            Form::Json => Ok(serde_json::to_string_pretty(&comparison)? + "\n"),
            Form::Html | Form::Svg => bail!("--consistency writes a table, JSON or CSV"),
        });
    }
    let sweep = args.sweep(&trace, settings)?;
    let report = Report::new(
        &trace,
        &sweep,
        args.goal,
        &progress("Replaying {percent:>3}%")?,
    )?;
    args.write(|form| report.render(form))
}

impl Args {
    fn sweep(&self, trace: &Trace, settings: Settings) -> anyhow::Result<Sweep> {
        let needs_times = self.goal == Goal::Time || self.policy.contains(&Candidate::GdspTime);
        ensure!(
            trace.is_timed() || !needs_times,
            "these logs do not say how long the origin took; Envoy's, Istio's and Squid's do, as does a CSV column fetch_ms"
        );
        let capacities = match self.capacity[..] {
            [] => default_capacities(trace),
            _ => self
                .capacity
                .iter()
                .map(|capacity| capacity.bytes(trace))
                .collect::<Result<_, _>>()?,
        };
        Ok(Sweep {
            settings,
            overhead: if self.no_overhead {
                Overhead::SetAside
            } else {
                Overhead::Counted
            },
            candidates: if self.policy.is_empty() {
                Candidate::all_for(trace)
            } else {
                self.policy.clone()
            },
            capacities,
        })
    }

    fn write(&self, render: impl Fn(Form) -> anyhow::Result<String>) -> anyhow::Result<()> {
        // First, so that a long run's result is seen even if a file cannot be written.
        let printed = io::stdout().write_all(render(self.format)?.as_bytes());
        for path in &self.output {
            let named = path
                .extension()
                .and_then(|extension| Form::from_str(extension.to_str()?, true).ok());
            fs::write(path, render(named.unwrap_or(self.format))?)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        match printed {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            printed => printed.context("cannot write to standard output"),
        }
    }
}

/// Fails before the work is done, not after.
fn check_output(output: &Path, logs: &[PathBuf]) -> anyhow::Result<()> {
    let name = output.display();
    let has_folder = std::path::absolute(output)?
        .parent()
        .is_some_and(Path::is_dir);
    ensure!(has_folder, "cannot write {name}: its folder does not exist");
    ensure!(!output.is_dir(), "cannot write {name}: it is a folder");
    if let Ok(output) = output.canonicalize() {
        let is_log = logs
            .iter()
            .any(|log| log.canonicalize().is_ok_and(|log| log == output));
        ensure!(!is_log, "will not write the report over the log {name}");
    }
    Ok(())
}

/// Drawn only on a terminal, and cleared when it is dropped.
fn progress(label: &str) -> anyhow::Result<ProgressBar> {
    let style = ProgressStyle::with_template(&format!("{label} {{wide_bar}} {{elapsed}}"))?;
    Ok(ProgressBar::no_length()
        .with_style(style)
        .with_finish(ProgressFinish::AndClear))
}
