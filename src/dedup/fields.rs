//! What a response's header fields say about its body.

use super::{Claim, Contradiction, Md5, Name, Sha256};
use crate::http::Headers;
use crate::http::fields::{split, split_once, unquoted};

/// Lists of `algorithm=digest`: RFC 9530, RFC 3230 and Google Cloud Storage. Content-Digest is not
/// here: on a response to HEAD it describes the empty content.
const LISTS: [&str; 3] = ["repr-digest", "digest", "x-goog-hash"];
/// RFC 1864, Azure Blob Storage, and Artifactory and Maven repositories.
const MD5S: [&str; 3] = ["content-md5", "x-ms-blob-content-md5", "x-checksum-md5"];
/// S3 (whose checksum of a multipart upload ends in `-N`, and so does not parse) and Artifactory.
const SHA256S: [&str; 2] = ["x-amz-checksum-sha256", "x-checksum-sha256"];

/// Whether a response is a file as the mirror has it, which is what a checksum describes.
pub fn is_plain_file(response: &Headers) -> bool {
    let varies = response.list("vary").any(|name| {
        !name.eq_ignore_ascii_case(b"accept-encoding") && !name.eq_ignore_ascii_case(b"origin")
    });
    response.status() == Some(200) && !response.contains("content-encoding") && !varies
}

/// Changes whenever the origin marks the body as changed; absent if it has no means to.
pub fn version(response: &Headers) -> Option<Name> {
    let [etag, modified] = ["etag", "last-modified"].map(|name| response.get(name));
    etag.or(modified)?;
    Some(Name::of(&[
        etag.unwrap_or_default(),
        modified.unwrap_or_default(),
    ]))
}

/// The digests that the fields state.
pub fn claim(response: &Headers) -> Result<Claim, Contradiction> {
    let values = |names: &'static [&str]| names.iter().flat_map(|name| response.list(name));
    let listed = values(&LISTS).filter_map(|member| labelled(member, b'='));
    let md5s = values(&MD5S).filter_map(Md5::parse).map(Claim::from);
    let sha256s = values(&SHA256S).filter_map(Sha256::parse).map(Claim::from);
    let oci = values(&["docker-content-digest"]).filter_map(|value| labelled(value, b':'));
    let mut stated = listed.chain(md5s).chain(sha256s).chain(oci);
    let claim = stated.try_fold(Claim::default(), Claim::and)?;
    Ok(s3_etag(response)
        .filter(|_| claim.is_empty())
        .unwrap_or(claim))
}

fn labelled(member: &[u8], separator: u8) -> Option<Claim> {
    let (algorithm, value) = split_once(split(member, b';').next()?, separator)?;
    let digest = match value {
        [b':', inner @ .., b':'] => inner,
        _ => value,
    };
    match algorithm.to_ascii_lowercase().as_slice() {
        b"md5" => Md5::parse(digest).map(Claim::from),
        b"sha-256" | b"sha256" => Sha256::parse(digest).map(Claim::from),
        _ => None,
    }
}

/// S3's ETag is the MD5 of an object uploaded in one part. For an encrypted object it only looks
/// like one, and then matches no body.
fn s3_etag(response: &Headers) -> Option<Claim> {
    let etag = response
        .get("etag")
        .filter(|_| response.contains("x-amz-request-id"))?;
    Md5::from_hex(unquoted(etag)).map(Claim::from)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dedup::Identity;

    /// Both digests, as a Repr-Digest.
    fn repr_digest(identity: Identity) -> String {
        let (sha256, md5) = (identity.sha256.to_base64(), identity.md5.to_base64());
        format!("sha-256=:{sha256}:, md5=:{md5}:")
    }

    fn claim_of(name: &str, value: &str) -> Claim {
        claim(&[(name, value)].into()).unwrap()
    }

    #[test]
    fn each_field_is_read() {
        let both @ Identity { md5, sha256 } = Identity::of(b"body");
        let (md5_64, sha_64) = (md5.to_base64(), sha256.to_base64());
        for (name, value, expected) in [
            ("repr-digest", repr_digest(both), Claim::from(both)),
            (
                "repr-digest",
                format!("sha-512=:AAAA:, sha-256=:{sha_64}:;p=1"),
                sha256.into(),
            ),
            (
                "digest",
                format!("UNIXsum=30637,MD5={md5_64}, SHA-256={sha_64}"),
                both.into(),
            ),
            ("content-md5", md5_64.clone(), md5.into()),
            (
                "x-goog-hash",
                format!("crc32c=n03x6A==, md5={md5_64}"),
                md5.into(),
            ),
            ("x-ms-blob-content-md5", md5_64, md5.into()),
            ("x-checksum-md5", md5.to_string(), md5.into()),
            ("x-checksum-sha256", sha256.to_string(), sha256.into()),
            ("x-amz-checksum-sha256", sha_64.clone(), sha256.into()),
            (
                "docker-content-digest",
                format!("sha256:{sha256}"),
                sha256.into(),
            ),
            (
                "x-amz-checksum-sha256",
                format!("{sha_64}-3"),
                Claim::default(),
            ),
            ("content-digest", repr_digest(both), Claim::default()),
            ("etag", format!("\"{md5}\""), Claim::default()),
        ] {
            assert_eq!(claim_of(name, &value), expected, "{name}: {value}");
        }
        let s3 = [("x-amz-request-id", "1"), ("etag", &format!("\"{md5}\""))];
        assert_eq!(claim(&s3.into()), Ok(md5.into()));
    }

    #[test]
    fn fields_that_disagree_are_a_contradiction() {
        let [a, b] = [b"a", b"b"].map(|body| Identity::of(body).md5.to_base64());
        let response = [("content-md5", a.as_str()), ("digest", &format!("md5={b}"))];
        assert_eq!(claim(&response.into()), Err(Contradiction));
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn junk_claims_nothing(value in "((md5|sha-256)?[=:;,\" ]{0,3}[A-Za-z0-9é]{0,9}[=:,]){0,5}") {
            for name in LISTS.iter().chain(&MD5S).chain(&SHA256S) {
                prop_assert!(claim_of(name, &value).is_empty());
            }
        }
    }
}
