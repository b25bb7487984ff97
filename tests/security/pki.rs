//! A certificate authority, its files, and both ends of a TLS connection.

#![expect(deprecated, reason = "ring is the provider that the relay itself uses")]

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::crypto::ring::default_provider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned};

pub type Client = StreamOwned<ClientConnection, TcpStream>;

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    directory: tempfile::TempDir,
}

impl Authority {
    /// Its directory gets `ca.pem`, and `cert.pem` and `key.pem` for 127.0.0.1.
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, format!("authority {}", fastrand::u64(..)));
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let authority = Self { issuer, directory: tempfile::tempdir().unwrap() };
        let (certificate, key) = authority.issue("127.0.0.1");
        authority.write("ca.pem", &authority.issuer.pem());
        authority.write("cert.pem", &certificate.pem());
        authority.write("key.pem", &key.serialize_pem());
        authority
    }

    pub fn path(&self, file: &str) -> String {
        self.directory.path().join(file).display().to_string()
    }

    pub fn read(&self, file: &str) -> String {
        std::fs::read_to_string(self.path(file)).unwrap()
    }

    pub fn write(&self, file: &str, text: &str) -> String {
        std::fs::write(self.path(file), text).unwrap();
        std::fs::set_permissions(self.path(file), PermissionsExt::from_mode(0o600)).unwrap();
        self.path(file)
    }

    pub fn flags(&self) -> String {
        format!("--tls-cert {} --tls-key {}", self.path("cert.pem"), self.path("key.pem"))
    }

    /// Finishes a handshake with a server that this authority vouches for.
    pub fn connect(&self, socket: TcpStream) -> io::Result<Client> {
        self.connect_with(socket, &rustls::version::TLS13, None)
    }

    /// `signer` issues the client's certificate.
    pub fn connect_with(
        &self,
        mut socket: TcpStream,
        version: &'static rustls::SupportedProtocolVersion,
        signer: Option<&Self>,
    ) -> io::Result<Client> {
        let mut connection = self.client(version, signer);
        while connection.is_handshaking() {
            connection.complete_io(&mut socket)?;
        }
        Ok(StreamOwned::new(connection, socket))
    }

    pub fn client(
        &self,
        version: &'static rustls::SupportedProtocolVersion,
        signer: Option<&Self>,
    ) -> ClientConnection {
        let builder = ClientConfig::builder_with_provider(default_provider().into()).with_protocol_versions(&[version]);
        let builder = builder.unwrap().with_root_certificates(self.roots());
        let config = match signer.map(|signer| signer.identity("client")) {
            Some((chain, key)) => builder.with_client_auth_cert(chain, key).unwrap(),
            None => builder.with_no_client_auth(),
        };
        ClientConnection::new(config.into(), "127.0.0.1".try_into().unwrap()).unwrap()
    }

    /// A server called `name`, which demands a certificate from `clients`.
    pub fn accept(&self, socket: TcpStream, name: &str, clients: &Self) -> impl Read + Write + use<> {
        let verifier = WebPkiClientVerifier::builder_with_provider(clients.roots(), default_provider().into());
        let builder = ServerConfig::builder_with_provider(default_provider().into());
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let (chain, key) = self.identity(name);
        let config = builder.with_client_cert_verifier(verifier.build().unwrap()).with_single_cert(chain, key);
        StreamOwned::new(ServerConnection::new(config.unwrap().into()).unwrap(), socket)
    }

    fn roots(&self) -> Arc<RootCertStore> {
        let mut roots = RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        roots.into()
    }

    fn issue(&self, name: &str) -> (rcgen::Certificate, KeyPair) {
        let key = KeyPair::generate().unwrap();
        (CertificateParams::new([name.into()]).unwrap().signed_by(&key, &self.issuer).unwrap(), key)
    }

    fn identity(&self, name: &str) -> (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) {
        let (certificate, key) = self.issue(name);
        (vec![certificate.der().clone()], PrivateKeyDer::Pkcs8(key.serialize_der().into()))
    }
}
