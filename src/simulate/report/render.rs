//! Writes a report in the form that was asked for.

use clap::ValueEnum;

use super::{Report, html, plot, prose};
use crate::simulate::replay::Ratios;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Form {
    #[value(alias = "txt")]
    Table,
    Json,
    Csv,
    #[value(alias = "htm")]
    Html,
    Svg,
}

impl Report<'_> {
    pub fn render(&self, form: Form) -> anyhow::Result<String> {
        Ok(match form {
            Form::Table => self.table(),
            Form::Json => serde_json::to_string_pretty(self)? + "\n",
            Form::Csv => self.csv(),
            Form::Html => html::page(self),
            Form::Svg => plot::svg(self, self.goal),
        })
    }

    fn table(&self) -> String {
        let lines = |lines: Vec<String>| lines.join("\n") + "\n";
        let mut blocks = vec![lines(prose::input(self))];
        blocks.extend(self.goals().map(|goal| self.grid(goal).text()));
        blocks.push(lines(
            prose::advice(self)
                .into_iter()
                .chain(prose::settings(self))
                .collect(),
        ));
        blocks.push(lines(prose::assumptions(self)));
        blocks.join("\n")
    }

    fn csv(&self) -> String {
        let row = |policy: &str, capacity: &str, ratios: &Ratios| {
            let time = ratios
                .time_saved_ratio
                .map(|ratio| format!("{ratio:.6}"))
                .unwrap_or_default();
            format!(
                "{policy},{capacity},{:.6},{:.6},{time}\n",
                ratios.object_hit_ratio, ratios.byte_hit_ratio
            )
        };
        let mut csv =
            "policy,capacity_bytes,object_hit_ratio,byte_hit_ratio,time_saved_ratio\n".to_owned();
        for outcome in &self.results {
            csv += &row(
                &outcome.policy.name(),
                &outcome.capacity_bytes.to_string(),
                &outcome.ratios,
            );
        }
        csv + &row("infinite", "", &self.infinite)
    }
}
