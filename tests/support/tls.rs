//! A private certificate authority, and the tunnel of an HTTP proxy.

use std::net::TcpStream;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

use super::Store;
use super::http::Message;

/// A private certificate authority, with its files in a temporary folder.
pub(crate) struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

impl Authority {
    pub(crate) fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(DnType::CommonName, format!("Test CA {}", fastrand::u32(..)));
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let authority = Self { issuer, folder: TempDir::new().unwrap() };
        std::fs::write(authority.path("ca.pem"), authority.issuer.pem()).unwrap();
        authority.issue("server", |_| {});
        authority.issue("client", |_| {});
        authority
    }

    pub(crate) fn path(&self, name: &str) -> String {
        self.folder.path().join(name).display().to_string()
    }

    /// Writes `NAME.pem` and `NAME.key`.
    pub(crate) fn issue(&self, name: &str, adjust: impl Fn(&mut CertificateParams)) {
        let key = KeyPair::generate().unwrap();
        let mut params = CertificateParams::new(["127.0.0.1".into()]).unwrap();
        adjust(&mut params);
        std::fs::write(self.path(&format!("{name}.key")), key.serialize_pem()).unwrap();
        std::fs::write(
            self.path(&format!("{name}.pem")),
            params.signed_by(&key, &self.issuer).unwrap().pem(),
        )
        .unwrap();
    }

    pub(crate) fn store(&self, more: &[&str]) -> Store {
        Store::started_with(
            &[
                &["--tls-cert", &self.path("server.pem"), "--tls-key", &self.path("server.key")],
                more,
            ]
            .concat(),
        )
    }

    pub(crate) fn trusted(&self) -> String {
        format!("ca_file = {:?}\n", self.path("ca.pem"))
    }

    pub(crate) fn client_identity(&self) -> String {
        format!(
            "client_cert_file = {:?}\nclient_key_file = {:?}\n",
            self.path("client.pem"),
            self.path("client.key")
        )
    }
}

/// Acts as an HTTP proxy after a CONNECT request: passes bytes between `client` and `address`.
pub(crate) fn tunnel(client: &TcpStream, address: &str) -> Option<Message> {
    let server = &TcpStream::connect(address).unwrap();
    Message { head: "HTTP/1.1 200 OK\r\n\r\n".into(), body: Vec::new() }.write(&mut &*client);
    std::thread::scope(|scope| {
        scope.spawn(|| std::io::copy(&mut &*client, &mut &*server));
        std::io::copy(&mut &*server, &mut &*client).ok().and(None)
    })
}
