//! Patterns in which `*` stands for any text.

use serde::Deserialize;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(transparent)]
pub struct Pattern(pub String);

impl Pattern {
    pub fn matches(&self, text: &str) -> bool {
        Self::text_matches(&self.0, text)
    }

    /// Never backtracks: the earliest place for each literal part leaves the most for the rest.
    pub(crate) fn text_matches(pattern: &str, text: &str) -> bool {
        let Some((first, rest)) = pattern.split_once('*') else {
            return pattern == text;
        };
        let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
        let between = text
            .strip_prefix(first)
            .and_then(|text| text.strip_suffix(last));
        between
            .and_then(|text| {
                middle
                    .split('*')
                    .try_fold(text, |text, part| Some(text.split_once(part)?.1))
            })
            .is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_any_text() {
        for (pattern, text, expected) in [
            ("/a", "/a", true),
            ("/a", "/ab", false),
            ("/a/*", "/a/b/c", true),
            ("*.css", "/x.css.map", false),
            ("/a*a", "/a", false),
            ("/*/img/*.png", "/en/img/img/x.png", true),
            ("/*/img/*.png", "/img/x.png", false),
            ("*", "", true),
        ] {
            assert_eq!(
                Pattern(pattern.into()).matches(text),
                expected,
                "{pattern} {text}"
            );
        }
    }
}
