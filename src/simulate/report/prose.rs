//! The sentences that the table and the HTML page share.

use std::time::Duration;

use indicatif::{HumanCount, HumanDuration};

use super::Report;
use super::figures::{count, percent, size};
use crate::simulate::advice::ENOUGH;
use crate::simulate::replay::{HEAD_BYTES, Overhead};
use crate::simulate::sweep::{Candidate, Outcome};
use crate::simulate::trace::{Summary, Unreadable};

/// What was read, and what of it was replayed.
pub fn input(report: &Report) -> Vec<String> {
    let mut lines: Vec<_> = report.logs.iter().map(log_line).collect();
    let writes = match report.writes {
        0 => String::new(),
        writes => format!(" and {}", count(writes, "write")),
    };
    lines.push(format!(
        "Replayed {}{writes} over {}: {}, {} in all.",
        count(report.requests, "request"),
        HumanDuration(Duration::from_millis(report.duration_ms)),
        count(report.objects, "object"),
        size(report.unique_bytes),
    ));
    let left_out: Vec<_> = [
        (report.left_out.other_method, "with another method"),
        (report.left_out.other_status, "with another status"),
        (report.left_out.unknown_size, "for objects of unknown size"),
    ]
    .into_iter()
    .filter(|(number, _)| *number > 0)
    .map(|(number, why)| format!("{} {why}", HumanCount(number)))
    .collect();
    if !left_out.is_empty() {
        lines.push(format!("Left out: {}.", left_out.join(", ")));
    }
    lines
}

fn log_line(log: &Summary) -> String {
    match log.format {
        Some(format) => format!(
            "{}: {}, {}",
            log.name,
            format.name(),
            count(log.readable_lines, "line")
        ),
        None => format!("{}: empty", log.name),
    }
}

pub fn unreadable_warning(log: &Summary) -> Option<String> {
    let Unreadable { line, text } = log.first_unreadable.as_ref()?;
    let lines = count(log.unreadable_lines, "unreadable line");
    Some(format!(
        "{}: skipped {lines}; the first is line {line}: {text}",
        log.name
    ))
}

/// The recommendation first, then its reasons.
pub fn advice(report: &Report) -> Vec<String> {
    let Some(recommendation) = &report.recommendation else {
        return vec![
            "No cache would help: nothing that could be stored is asked for again.".to_owned(),
        ];
    };
    let chosen = &recommendation.outcome;
    let score = |outcome: &Outcome| report.goal.of(&outcome.ratios);
    let mut lines = vec![
        format!(
            "Recommended: {} with {}.",
            chosen.policy.name(),
            size(chosen.capacity_bytes)
        ),
        format!(
            "{}: {}, where an infinite cache has {}.",
            report.goal.measure(),
            percent(score(chosen)),
            percent(report.goal.of(&report.infinite)),
        ),
    ];
    let enough = 100.0 * ENOUGH;
    lines.push(if recommendation.is_enough {
        format!("This is the least capacity tried that reaches {enough:.0}% of that.")
    } else {
        format!("No capacity tried reaches {enough:.0}% of that: more memory would still pay.")
    });
    let mut lru = report
        .outcomes_of(Candidate::Lru)
        .filter(|lru| lru.capacity_bytes >= chosen.capacity_bytes);
    if let Some(same_size) = lru.next().filter(|lru| score(lru) < score(chosen)) {
        let to_match = match lru.find(|lru| score(lru) >= score(chosen)) {
            Some(equal) => format!(", and catches up by {}", size(equal.capacity_bytes)),
            None => String::new(),
        };
        lines.push(format!(
            "LRU has {} at this size{to_match}.",
            percent(score(same_size))
        ));
    }
    lines
}

pub fn settings(report: &Report) -> Option<String> {
    Some(report.recommendation.as_ref()?.settings.to_string())
}

pub fn assumptions(report: &Report) -> Vec<String> {
    let mut lines = vec![
        "The cache starts empty. A log does not say what is private or when it expires, so all is taken as cacheable.".to_owned(),
        match report.overhead {
            Overhead::Counted => format!("Capacity also pays for the index, each URL and {HEAD_BYTES} bytes of headers and key an object."),
            Overhead::SetAside => "Capacity pays for bodies alone.".to_owned(),
        },
    ];
    if report.oversized_objects > 0 {
        lines.push(format!(
            "Never stored, even by the infinite cache: {} above max_object_size ({}).",
            count(report.oversized_objects, "object"),
            size(report.max_object_size),
        ));
    }
    lines
}
