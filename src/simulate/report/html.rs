//! The report as one page, which runs no script and loads nothing.

use indicatif::HumanCount;
use quick_xml::escape::escape;

use super::figures::{percent, size};
use super::grid::{Cell, Grid};
use super::{Report, plot, prose};
use crate::simulate::log::excerpt;
use crate::simulate::trace::Object;

const STYLE: &str = include_str!("style.css");

pub fn page(report: &Report) -> String {
    let mut body = String::new();
    let advice = prose::advice(report);
    if let Some((verdict, reasons)) = advice.split_first() {
        let settings = prose::settings(report).map(|settings| element("pre", &settings));
        let parts = [
            element("h2", verdict),
            element("p", &reasons.join(" ")),
            settings.unwrap_or_default(),
        ];
        body += &format!("<section class=\"advice\">\n{}</section>\n", parts.concat());
    }
    for warning in report.logs.iter().filter_map(prose::unreadable_warning) {
        body += &format!("<p class=\"warning\">{}</p>\n", escape(&warning));
    }
    for goal in report.goals() {
        body += &format!(
            "<section>\n{}{}</section>\n",
            plot::svg(report, goal),
            report.grid(goal).html()
        );
    }
    let popular = popular(report);
    body += &(element("h2", &popular.title) + &popular.html());
    body += &(element("h2", "Input") + &list(&prose::input(report)));
    body += &(element("h2", "Assumptions") + &list(&prose::assumptions(report)));
    document("How much memory, and which policy?", &body)
}

/// A whole page around `body`, which must be HTML already.
pub fn document(title: &str, body: &str) -> String {
    let title = escape(title);
    format!(
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Tenure: {title}</title>
<style>
{STYLE}</style>
</head>
<body>
<h1>{title}</h1>
{body}<footer>Made by <code>tenure simulate</code> {version}.</footer>
</body>
</html>
"#,
        version = env!("CARGO_PKG_VERSION"),
    )
}

fn popular(report: &Report) -> Grid {
    let row = |object: &&Object| {
        let share = percent(object.reads as f64 / report.requests as f64);
        let cells = [
            excerpt(&object.url),
            HumanCount(object.reads).to_string(),
            share,
            size(object.size),
        ];
        cells.map(Cell::from).into()
    };
    Grid {
        title: "Most requested".to_owned(),
        header: ["object", "requests", "share", "size"]
            .map(String::from)
            .into(),
        rows: report.popular.iter().map(row).collect(),
    }
}

fn list(items: &[String]) -> String {
    format!(
        "<ul>\n{}</ul>\n",
        items
            .iter()
            .map(|item| element("li", item))
            .collect::<String>()
    )
}

fn element(name: &str, text: &str) -> String {
    format!("<{name}>{}</{name}>\n", escape(text))
}
