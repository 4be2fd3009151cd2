//! One measure against capacity, as SVG with a curve for each policy.

use quick_xml::escape::escape;

use super::Report;
use super::figures::{count, percent, size};
use crate::simulate::advice::Goal;
use crate::simulate::sweep::{Candidate, Outcome};

const WIDTH: f64 = 760.0;
const HEIGHT: f64 = 420.0;
const LEFT: f64 = 56.0;
const RIGHT: f64 = WIDTH - 140.0;
const TOP: f64 = 68.0;
const BOTTOM: f64 = HEIGHT - 52.0;
/// The least room between the labels of two capacities.
const LABEL_SPACING: f64 = 58.0;
const LEGEND_SPACING: f64 = 22.0;
const INFINITE_STROKE: &str = r##"stroke="#444" stroke-dasharray="2 4" stroke-width="1.5""##;

/// Okabe and Ito's colours, which stay distinct for colour-blind readers, and a dash for print.
fn style(candidate: Candidate) -> (&'static str, &'static str) {
    match candidate {
        Candidate::Gdsp => ("#0072b2", "none"),
        Candidate::GdspBytes => ("#56b4e9", "8 3"),
        Candidate::GdspTime => ("#cc79a7", "3 3"),
        Candidate::Slru => ("#009e73", "12 3 2 3"),
        Candidate::Lfu => ("#e69f00", "5 3"),
        Candidate::Lru => ("#d55e00", "none"),
        Candidate::Mru => ("#888888", "8 3"),
    }
}

pub fn svg(report: &Report, goal: Goal) -> String {
    let plot = Plot::new(report, goal);
    let title = format!("{} by capacity", goal.measure());
    let source = match report.logs {
        [log] => log.name.rsplit('/').next().unwrap_or_default().to_owned(),
        logs => count(logs.len() as u64, "log"),
    };
    let subtitle = format!(
        "{source}: {}, {} of distinct objects",
        count(report.requests, "request"),
        size(report.unique_bytes)
    );
    let mut candidates: Vec<_> = report.candidates().collect();
    let mut parts = vec![
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}" height="{HEIGHT}" role="img" aria-label="{title}" font-family="system-ui, sans-serif" font-size="12" fill="#333">"##
        ),
        r##"<rect width="100%" height="100%" rx="6" fill="#fff"/>"##.to_owned(),
        format!(r#"<text x="{LEFT}" y="28" font-size="16" font-weight="600">{title}</text>"#),
        text(LEFT, 47.0, "start", &subtitle),
    ];
    parts.extend(plot.ratio_axis());
    parts.extend(plot.capacity_axis());
    parts.extend(legend(&candidates));
    parts.push(horizontal(
        LEFT,
        RIGHT,
        plot.y(goal.of(&report.infinite)),
        INFINITE_STROKE,
    ));
    // The default policy is drawn last, on top.
    candidates.reverse();
    parts.extend(
        candidates
            .into_iter()
            .flat_map(|candidate| plot.curve(candidate)),
    );
    parts.push("</svg>\n".to_owned());
    parts.join("\n")
}

struct Plot<'a> {
    report: &'a Report<'a>,
    goal: Goal,
    capacities: Vec<u64>,
    /// The ends of the vertical axis, in tenths.
    lowest: u32,
    highest: u32,
}

impl<'a> Plot<'a> {
    fn new(report: &'a Report, goal: Goal) -> Self {
        let scores = report
            .results
            .iter()
            .map(|outcome| goal.of(&outcome.ratios));
        let lowest = ((10.0 * scores.fold(1.0, f64::min)) as u32).min(9);
        Self {
            report,
            goal,
            capacities: report
                .by_capacity()
                .map(|peers| peers[0].capacity_bytes)
                .collect(),
            lowest,
            highest: ((10.0 * goal.of(&report.infinite)).ceil() as u32).max(lowest + 1),
        }
    }

    fn x(&self, capacity: u64) -> f64 {
        let share = match self.capacities[..] {
            [least, .., most] => (capacity as f64 / least as f64).log(most as f64 / least as f64),
            _ => 0.5,
        };
        LEFT + share * (RIGHT - LEFT)
    }

    fn y(&self, ratio: f64) -> f64 {
        let share = (10.0 * ratio - f64::from(self.lowest)) / f64::from(self.highest - self.lowest);
        BOTTOM - share * (BOTTOM - TOP)
    }

    fn ratio_axis(&self) -> impl Iterator<Item = String> {
        (self.lowest..=self.highest).flat_map(|tenths| {
            let y = self.y(f64::from(tenths) / 10.0);
            [
                horizontal(LEFT, RIGHT, y, r##"stroke="#e4e4e4""##),
                text(LEFT - 8.0, y + 4.0, "end", &format!("{}%", 10 * tenths)),
            ]
        })
    }

    fn capacity_axis(&self) -> Vec<String> {
        let mut parts = vec![text(
            f64::midpoint(LEFT, RIGHT),
            HEIGHT - 12.0,
            "middle",
            "capacity (logarithmic)",
        )];
        let mut labelled = f64::MIN;
        for &capacity in &self.capacities {
            let x = self.x(capacity);
            if x - labelled >= LABEL_SPACING {
                parts.push(format!(r##"<path d="M{x:.1} {BOTTOM}v5" stroke="#999"/>"##));
                parts.push(text(x, BOTTOM + 19.0, "middle", &size(capacity)));
                labelled = x;
            }
        }
        parts
    }

    fn curve(&self, candidate: Candidate) -> Vec<String> {
        let place = |outcome: &Outcome| {
            (
                self.x(outcome.capacity_bytes),
                self.y(self.goal.of(&outcome.ratios)),
            )
        };
        let points: Vec<_> = self
            .report
            .outcomes_of(candidate)
            .map(place)
            .map(|(x, y)| format!("{x:.1},{y:.1}"))
            .collect();
        let mut parts = vec![format!(
            r#"<polyline points="{}" fill="none" {}/>"#,
            points.join(" "),
            stroke(candidate)
        )];
        parts.extend(self.report.outcomes_of(candidate).map(|outcome| {
            let ((x, y), (colour, _)) = (place(outcome), style(candidate));
            let figure = percent(self.goal.of(&outcome.ratios));
            let tip = format!("{} with {}: {figure}", candidate.name(), size(outcome.capacity_bytes));
            format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}"><title>{tip}</title></circle>"#)
        }));
        parts
    }
}

fn legend(candidates: &[Candidate]) -> impl Iterator<Item = String> {
    let infinite = ("infinite".to_owned(), INFINITE_STROKE.to_owned());
    let policies = candidates
        .iter()
        .map(|&candidate| (candidate.name(), stroke(candidate)));
    std::iter::once(infinite)
        .chain(policies)
        .zip(0..)
        .flat_map(|((name, stroke), row)| {
            let y = TOP + LEGEND_SPACING * f64::from(row);
            [
                horizontal(RIGHT + 20.0, RIGHT + 50.0, y, &stroke),
                text(RIGHT + 57.0, y + 4.0, "start", &name),
            ]
        })
}

fn stroke(candidate: Candidate) -> String {
    let (colour, dashes) = style(candidate);
    format!(r#"stroke="{colour}" stroke-dasharray="{dashes}" stroke-width="2""#)
}

fn horizontal(from: f64, to: f64, y: f64, stroke: &str) -> String {
    format!(r#"<path d="M{from} {y:.1}H{to}" {stroke}/>"#)
}

fn text(x: f64, y: f64, anchor: &str, content: &str) -> String {
    format!(
        r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{}</text>"#,
        escape(content)
    )
}
