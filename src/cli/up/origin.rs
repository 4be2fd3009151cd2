//! The origin as the operator names it, and what it takes to reach it.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, ensure};
use url::{Host, Position, Url};

/// Where the common systems keep their certificate authorities.
const SYSTEM_AUTHORITIES: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

/// The scheme, host and port of a server.
#[derive(Clone, Debug, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Origin {
    pub host: Host,
    pub port: u16,
    authority: String,
    https: bool,
}

impl FromStr for Origin {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        const EXPECTED: &str = "expected http://HOST[:PORT] or https://HOST[:PORT]";
        let url = Url::parse(text).context(EXPECTED)?;
        ensure!(matches!(url.scheme(), "http" | "https"), EXPECTED);
        ensure!(
            url.username().is_empty() && url.password().is_none(),
            "an origin carries no credentials: clients send their own"
        );
        ensure!(
            &url[Position::BeforePath..] == "/",
            "an origin has no path: give {}, and ask the cache for the path",
            &url[..Position::BeforePath]
        );
        let host = url.host().context(EXPECTED)?.to_owned();
        let in_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        ensure!(
            url.domain().is_none_or(|name| name.chars().all(in_name)),
            "{host} is not a host name"
        );
        Ok(Self {
            host,
            port: url.port_or_known_default().context(EXPECTED)?,
            authority: url.authority().to_owned(),
            https: url.scheme() == "https",
        })
    }
}

impl TryFrom<String> for Origin {
    type Error = anyhow::Error;

    fn try_from(text: String) -> anyhow::Result<Self> {
        text.parse()
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.https { "https" } else { "http" };
        write!(f, "{scheme}://{}", self.authority)
    }
}

/// How Envoy talks to an origin.
#[derive(Clone)]
pub struct Upstream {
    pub origin: Origin,
    /// The Host to send in place of the client's.
    pub host_header: Option<String>,
    /// The authorities that verify an https origin; none for http.
    pub authorities: Option<PathBuf>,
}

impl Upstream {
    pub fn new(
        origin: Origin,
        preserve_host: bool,
        ca_file: Option<&Path>,
    ) -> anyhow::Result<Self> {
        ensure!(
            origin.https || ca_file.is_none(),
            "--ca-file is for an https origin, and {origin} is not one"
        );
        // A site picks its content by Host. A local application builds its links from it.
        let is_site =
            origin.https || matches!(&origin.host, Host::Domain(name) if name != "localhost");
        Ok(Self {
            host_header: (is_site && !preserve_host).then(|| origin.authority.clone()),
            authorities: origin.https.then(|| authorities(ca_file)).transpose()?,
            origin,
        })
    }
}

fn authorities(ca_file: Option<&Path>) -> anyhow::Result<PathBuf> {
    let file = ca_file
        .map(Path::to_path_buf)
        .or_else(|| super::locate::variable("SSL_CERT_FILE"))
        .or_else(|| {
            SYSTEM_AUTHORITIES
                .iter()
                .map(PathBuf::from)
                .find(|file| file.is_file())
        })
        .context("found no certificate authorities to verify the origin with: give --ca-file")?;
    file.canonicalize().with_context(|| {
        format!(
            "cannot read the certificate authorities in {}",
            file.display()
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_site_gets_its_own_host_header_and_a_local_application_the_clients() {
        let host_header = |url: &str, preserve| {
            let upstream = Upstream::new(url.parse().unwrap(), preserve, None);
            upstream.unwrap().host_header
        };
        assert_eq!(
            host_header("http://Example.com/", false).unwrap(),
            "example.com"
        );
        assert_eq!(
            host_header("http://example.com:81", false).unwrap(),
            "example.com:81"
        );
        assert_eq!(host_header("http://example.com", true), None);
        for local in ["http://localhost:1", "http://127.0.0.1:1", "http://[::1]:1"] {
            assert_eq!(host_header(local, false), None);
        }
    }

    #[test]
    fn what_is_not_an_origin_is_refused_with_the_cause() {
        for (text, cause) in [
            ("127.0.0.1:8000", "expected http://"),
            ("localhost:8000", "expected http://"),
            ("ftp://example.com", "expected http://"),
            ("http://example.com/docs", "give http://example.com,"),
            ("http://example.com/?a", "has no path"),
            ("http://me:secret@example.com", "no credentials"),
            ("http://a'b", "not a host name"),
        ] {
            let error = text.parse::<Origin>().unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
