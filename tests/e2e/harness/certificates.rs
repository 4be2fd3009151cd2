//! A certificate authority of the test's own.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, SanType};

use super::Folder;

/// `ca.crt`, and `tls.crt` with `tls.key`.
pub struct Certificates(Folder);

impl Certificates {
    /// For a host name or a URI.
    pub fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(DnType::CommonName, "authority");
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        let kind = if name.contains("://") {
            SanType::URI
        } else {
            SanType::DnsName
        };
        params.subject_alt_names = vec![kind(name.try_into().unwrap())];
        let folder = Folder::new();
        folder.write("ca.crt", authority.pem());
        folder.write("tls.crt", params.signed_by(&key, &authority).unwrap().pem());
        folder.write("tls.key", key.serialize_pem());
        Self(folder)
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }
}
