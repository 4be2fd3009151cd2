//! TLS to Redis and its Sentinels.

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use anyhow::{Context, ensure};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
});

#[derive(Clone, Default)]
pub struct Tls {
    /// Trusted in place of the system's authorities.
    pub ca_file: Option<PathBuf>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    /// What servers' certificates must name, if not the host that was dialled.
    pub server_name: Option<ServerName<'static>>,
}

pub struct Connector {
    inner: TlsConnector,
    server_name: Option<ServerName<'static>>,
}

impl Tls {
    pub fn check(&self) -> anyhow::Result<()> {
        self.connector().map(drop)
    }

    /// Reads the files each time, so that a renewed certificate needs no restart.
    pub fn connector(&self) -> anyhow::Result<Connector> {
        #[allow(
            deprecated,
            reason = "the HTTP client brings this provider, and one is enough"
        )]
        let provider = crypto::ring::default_provider();
        let builder = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(self.roots()?);
        let config = match self.cert_file.as_ref().zip(self.key_file.as_ref()) {
            Some((cert_file, key_file)) => builder
                .with_client_auth_cert(
                    certificates("cert_file", cert_file)?,
                    private_key(key_file)?,
                )
                .context("key_file is not the key of cert_file")?,
            None => builder.with_no_client_auth(),
        };
        Ok(Connector {
            inner: Arc::new(config).into(),
            server_name: self.server_name.clone(),
        })
    }

    fn roots(&self) -> anyhow::Result<Arc<RootCertStore>> {
        let Some(ca_file) = &self.ca_file else {
            ensure!(
                !SYSTEM_ROOTS.is_empty(),
                "this system trusts no certificate authority; add ca_file to the Redis URL"
            );
            return Ok(SYSTEM_ROOTS.clone());
        };
        let mut roots = RootCertStore::empty();
        for certificate in certificates("ca_file", ca_file)? {
            roots
                .add(certificate)
                .with_context(|| unusable("ca_file", ca_file))?;
        }
        Ok(Arc::new(roots))
    }
}

impl Connector {
    pub async fn secure(
        &self,
        host: &str,
        stream: TcpStream,
    ) -> anyhow::Result<TlsStream<TcpStream>> {
        let name = match &self.server_name {
            Some(name) => name.clone(),
            None => host.to_owned().try_into()?,
        };
        Ok(self.inner.connect(name, stream).await?)
    }
}

fn unusable(option: &str, path: &Path) -> String {
    format!("cannot use Redis's {option}, {}", path.display())
}

/// An editor may have put a byte order mark before the first line.
fn pem(path: &Path) -> std::io::Result<Vec<u8>> {
    let bytes = std::fs::read(path)?;
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    Ok(text.into_owned().into_bytes())
}

fn certificates(option: &str, path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let read = || {
        let found: Vec<_> =
            CertificateDer::pem_slice_iter(&pem(path)?).collect::<Result<_, _>>()?;
        ensure!(!found.is_empty(), "it has no certificate in PEM");
        Ok(found)
    };
    read().with_context(|| unusable(option, path))
}

fn private_key(path: &Path) -> anyhow::Result<PrivateKeyDer<'static>> {
    let read = || {
        let key = PrivateKeyDer::from_pem_slice(&pem(path)?);
        key.ok().context("it has no unencrypted private key in PEM")
    };
    read().with_context(|| unusable("key_file", path))
}
