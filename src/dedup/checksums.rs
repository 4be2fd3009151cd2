//! Checksum files: `NAME.md5` and `NAME.sha256` beside an object, and lists such as `SHA256SUMS`.
//!
//! A line is in one of these forms. Any other, such as a comment or a PGP signature, is skipped.
//!
//! | Form | Line |
//! | --- | --- |
//! | GNU | `DIGEST  NAME`, or `DIGEST *NAME`; a leading `\` means that NAME has escapes |
//! | BSD, OpenSSL | `MD5 (NAME) = DIGEST`, `SHA2-256(NAME)= DIGEST` |
//! | bare | `DIGEST` |

use std::borrow::Cow;

use super::{Claim, Contradiction};

struct Line<'a> {
    claim: Claim,
    /// Absent from the bare form.
    name: Option<Cow<'a, str>>,
}

/// What a list states about `path`, which is relative to the list's directory.
pub fn in_list(list: &str, path: &str) -> Result<Claim, Contradiction> {
    // Lists run to megabytes, and a search for the name is far cheaper than parsing each line.
    let plain_part = path.rsplit(['/', '\\', '\n', '\r']).next().unwrap_or(path);
    let candidates = list.lines().filter(|line| line.contains(plain_part));
    combine(candidates.filter_map(parse).filter(|line| {
        let name = line.name.as_deref();
        name.is_some_and(|name| name.strip_prefix("./").unwrap_or(name) == path)
    }))
}

/// What a file beside the object states about it. Such a file is often made elsewhere or from a
/// pipe, so its line may carry any directory, or `-` for a name.
pub fn beside(file: &str, file_name: &str) -> Result<Claim, Contradiction> {
    combine(file.lines().filter_map(parse).filter(|line| {
        line.name.as_deref().is_none_or(|name| {
            let last = name.rsplit(['/', '\\']).next();
            name == file_name || last == Some(file_name) || ["-", "stdin"].contains(&name)
        })
    }))
}

fn combine<'a>(mut lines: impl Iterator<Item = Line<'a>>) -> Result<Claim, Contradiction> {
    lines.try_fold(Claim::default(), |claim, line| claim.and(line.claim))
}

fn parse(line: &str) -> Option<Line<'_>> {
    let line = line.trim_start_matches('\u{feff}').trim_ascii();
    let escaped = line.strip_prefix('\\');
    let line = escaped.unwrap_or(line);
    let (claim, name) = tagged(line).or_else(|| untagged(line))?;
    let name = name.map(|name| match escaped {
        Some(_) => Cow::Owned(unescape(name)),
        None => Cow::Borrowed(name),
    });
    Some(Line { claim, name })
}

fn tagged(line: &str) -> Option<(Claim, Option<&str>)> {
    let (algorithm, rest) = line.split_once('(')?;
    let (name, digest) = rest.rsplit_once(')')?;
    let stated = Claim::parse(digest.trim_start().strip_prefix('=')?.as_bytes());
    let claim = match algorithm.trim_end().to_ascii_uppercase().as_str() {
        "MD5" => stated.md5?.into(),
        "SHA256" | "SHA-256" | "SHA2-256" => stated.sha256?.into(),
        _ => return None,
    };
    Some((claim, Some(name)))
}

fn untagged(line: &str) -> Option<(Claim, Option<&str>)> {
    let (digest, name) = match line.split_once([' ', '\t']) {
        Some((digest, name)) => (digest, Some(name.strip_prefix([' ', '*']).unwrap_or(name))),
        None => (line, None),
    };
    let claim = Claim::parse(digest.as_bytes());
    (!claim.is_empty()).then_some((claim, name))
}

fn unescape(name: &str) -> String {
    let parts = name.split("\\\\");
    let parts = parts.map(|part| part.replace("\\n", "\n").replace("\\r", "\r"));
    parts.collect::<Vec<_>>().join("\\")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dedup::Identity;

    #[test]
    fn every_form_of_a_file_beside_the_object_is_read() {
        let Identity { md5, sha256 } = Identity::of(b"body");
        let upper = md5.to_string().to_uppercase();
        for (file, expected) in [
            (format!("{md5}"), Claim::from(md5)),
            (format!("\u{feff}{upper}\r\n"), md5.into()),
            (format!("{md5}  a (1).deb\n"), md5.into()),
            (format!("{md5} *a (1).deb\n"), md5.into()),
            (format!("{md5} a (1).deb\n"), md5.into()),
            (format!("{md5}  -\n"), md5.into()),
            (format!("{sha256}  /build/out/a (1).deb\n"), sha256.into()),
            (format!("MD5 (a (1).deb) = {md5}\n"), md5.into()),
            (format!("MD5(stdin)= {md5}\n"), md5.into()),
            (format!("SHA2-256(a (1).deb)= {sha256}\n"), sha256.into()),
            (
                format!("SHA256 (a (1).deb) = {}", sha256.to_base64()),
                sha256.into(),
            ),
        ] {
            assert_eq!(beside(&file, "a (1).deb"), Ok(expected), "{file}");
        }
    }

    #[test]
    fn what_is_not_about_the_object_states_nothing() {
        let Identity { md5, sha256 } = Identity::of(b"body");
        for file in [
            format!("{md5}  other.deb"),
            format!("# {md5}  a.deb"),
            format!("SHA3-256 (a.deb) = {sha256}"),
            format!("MD5 (a.deb) = {sha256}"),
            "<html><title>404</title></html>".into(),
        ] {
            assert_eq!(beside(&file, "a.deb"), Ok(Claim::default()), "{file}");
        }
    }

    #[test]
    fn a_list_is_matched_by_the_whole_path() {
        let [a, b, c] = [b"a", b"b", b"c"].map(|body| Identity::of(body));
        let list = format!(
            "-----BEGIN PGP SIGNED MESSAGE-----\nHash: SHA256\n\n{}  ./x.deb\n{} *sub/x.deb\n\
             MD5 (x.deb) = {}\n\\{}  two\\nlines\\\\n\n{}\n",
            a.sha256, b.sha256, a.md5, c.md5, c.md5
        );
        assert_eq!(in_list(&list, "x.deb"), Ok(a.into()));
        assert_eq!(in_list(&list, "sub/x.deb"), Ok(b.sha256.into()));
        assert_eq!(in_list(&list, "two\nlines\\n"), Ok(c.md5.into()));
        assert_eq!(in_list(&list, ".deb"), Ok(Claim::default()));
    }

    #[test]
    fn two_digests_for_one_name_are_a_contradiction() {
        let [a, b] = [b"a", b"b"].map(|body| Identity::of(body).md5);
        assert_eq!(in_list(&format!("{a}  x\n{b}  x"), "x"), Err(Contradiction));
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_line_is_found_among_any_noise(name in "[a-z][a-z0-9 ()=*+~_-]{0,20}[a-z]", noise in ".*") {
            let md5 = Identity::of(name.as_bytes()).md5;
            for line in [format!("{md5}  {name}"), format!("MD5 ({name}) = {md5}")] {
                let list = format!("{noise}\n{line}\n{noise}");
                prop_assert_eq!(in_list(&list, &name), Ok(md5.into()));
                prop_assert_eq!(beside(&list, &name), Ok(md5.into()));
            }
        }
    }
}
